import numpy as np
import pytest

from rx_pipeline.model import waveform
from rx_pipeline.model.bound import cramer_rao
from rx_pipeline.model.geometry import Geometry, Paths
from tests.helpers import DATA, SEARCH, scenario_with, users


def test_position_bound_matches_the_independent_recording():
    truth = np.genfromtxt(DATA / "noiseless/truth.csv", delimiter=",", skip_header=1)[:, 2:]
    geometry = Geometry(scenario_with())
    bounds = cramer_rao(geometry, truth[:, :2], geometry.paths(truth[:, :2]).gain * 10**0.4, 1e-9)
    np.testing.assert_allclose(np.sqrt(bounds.position_m2), truth[:, 2], rtol=1e-4)


@pytest.mark.parametrize("settings", [{}, SEARCH, {"receiver.clock": "free"}], ids=["known", "common", "free"])
def test_all_bounds_match_finite_differences(settings):
    scenario = scenario_with(settings, users(position_m=[[3, 1], [-2, 4]]), {"radio.null_subcarriers": [-16, 3]})
    geometry, used, free = Geometry(scenario), waveform.occupied(scenario), scenario.receiver.clock == "free"
    position_m = np.array([user.position_m for user in scenario.users])
    gain = geometry.paths(position_m).gain * 1e4

    def channel(theta):
        offset = theta[28:30] if free else theta[28:29] if settings else np.zeros(1)
        delay_s = geometry.paths(theta[:4].reshape(2, 2)).delay_s + offset[:, None] * 1e-8
        return waveform.channel(geometry, Paths(delay_s, theta[4:28].view(complex).reshape(2, 6)))[..., used]

    def samples(theta):
        turn = np.exp(1j * theta[30:32, None] * (np.arange(8) - 3.5)) if free else 1
        return np.einsum("kp,kml->pml", waveform.pilot_matrix(scenario) * turn, channel(theta))

    def jacobian(function):
        steps = 1e-6 * np.eye(len(theta))
        return np.array([(function(theta + step) - function(theta - step)).ravel() / 2e-6 for step in steps])

    theta = np.concatenate([position_m.ravel(), gain.ravel().view(float), np.zeros(4 if free else len(settings))])
    slope, channel_slope = jacobian(samples), jacobian(channel)
    cov = np.linalg.inv(2 * (slope.conj() @ slope.T).real)
    channel_var = np.einsum("ai,ab,bi->i", channel_slope, cov, channel_slope.conj()).real
    bounds = cramer_rao(geometry, position_m, gain, 1.0)
    np.testing.assert_allclose(bounds.position_m2, cov.diagonal()[:4].reshape(2, 2).sum(1), rtol=1e-5)
    np.testing.assert_allclose(bounds.gain, cov.diagonal()[4:28].reshape(2, 12).sum(1) / 6, rtol=1e-5)
    np.testing.assert_allclose(bounds.channel, channel_var.reshape(2, -1).mean(1), rtol=1e-5)


def test_priors_on_heights_and_antennas_match_finite_differences():
    scenario = scenario_with(
        users(position_m=[[3, 1], [-2, 4]]), {"area.user_height_sd_m": 0.3, "waveguide.survey_sd_m": 0.03}
    )
    geometry, position_m = Geometry(scenario), np.array([[3.0, 1], [-2, 4]])
    gain, surveyed_m = geometry.paths(position_m).gain * 3e5, geometry.antenna_m.copy()
    expected_m2 = cramer_rao(geometry, position_m, gain, 2.0).position_m2

    def samples(theta):
        geometry.antenna_m = surveyed_m + theta[6:24].reshape(6, 3)
        paths = Paths(geometry.paths_from(theta[:6].reshape(2, 3)).delay_s, theta[24:].view(complex).reshape(2, 6))
        return np.einsum("kp,kml->pml", waveform.pilot_matrix(scenario), waveform.channel(geometry, paths)).ravel()

    theta = np.concatenate([geometry.with_height(position_m).ravel(), np.zeros(18), gain.ravel().view(float)])
    slope = np.array([samples(theta + step) - samples(theta - step) for step in 1e-6 * np.eye(48)]) / 2e-6
    prior = np.concatenate([[0, 0, 0.3**-2] * 2, [0.03**-2] * 18, np.zeros(24)])
    cov = np.linalg.inv((slope.conj() @ slope.T).real + np.diag(prior))
    np.testing.assert_allclose(expected_m2, cov.diagonal()[:6].reshape(2, 3)[:, :2].sum(axis=1), rtol=1e-5)
