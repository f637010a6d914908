import numpy as np
import pytest

from rx_pipeline.jit.lanes import from_rows
from rx_pipeline.model import waveform
from rx_pipeline.stages.echoes.likelihood import make_echo_model, weigh_hypotheses
from rx_pipeline.stages.echoes.wiener import filter_channel, make_wiener
from tests.helpers import observed, scenario_with, users

NOISE_VAR = 1e-10


def plain_covariances(geometry, pose, room):
    """Each waveguide's, from the power over delay summed on a fine grid."""
    direct, blur, floor, tail, reverberation, decay = np.exp(room)
    paths, lag = geometry.paths(pose[:2]), (np.arange(-6000, 60000) + 0.5) / 1000
    weight = np.abs(paths.gain) ** 2 / np.mean(np.abs(paths.gain) ** 2)
    bounced = geometry.paths_from(geometry.with_height(pose[:2]) * [1, 1, -1])
    scale = 0.5 / np.sqrt(2)
    density = blur * np.exp(-np.abs(lag) / scale) / (2 * scale) + tail * (lag > 0) * np.exp(-lag / decay) / decay
    spread = waveform.steering(geometry.scenario, lag)
    shape = direct + (spread.T * density / 1000) @ spread.conj() + reverberation * np.eye(32)
    atoms = [waveform.steering(geometry.scenario, way.delay_s * 1e8 + pose[2]) for way in (paths, bounced)]
    first, second = (np.einsum("n,ni,nj->nij", weight, way, way.conj()) for way in atoms)
    return [(first * shape + second * floor)[antennas].sum(0) for antennas in geometry.antennas_by_guide()]


@pytest.mark.parametrize("nulls", [[], [-16, -15, 0, 5, 15]])
def test_likelihood_and_wiener_filter_match_dense_algebra(nulls):
    scenario = scenario_with(users(power_db=[0]), {"radio.null_subcarriers": nulls, "area.user_height_m": 1})
    geometry, frame, channel = observed(scenario, [[3, 1]], NOISE_VAR)
    model, random, used = make_echo_model(geometry), np.random.default_rng(0), waveform.occupied(scenario)
    model.pose[:] = random.normal([3, 1, 0], 0.2, (8, 3))
    model.room[:] = np.log([30, 2, 3, 10, 0.5, 2]) + random.normal(0, 0.3, (8, 6))
    weigh_hypotheses(model, frame, 0)
    for lane in 7, 0:
        cost, filtered, error_var = 0, [], 0
        for heard, cov in zip(channel[0], plain_covariances(geometry, model.pose[lane], model.room[lane]), strict=True):
            noisy = cov[used][:, used] + np.eye(used.sum())
            cost += np.linalg.slogdet(noisy)[1] + heard[used].conj() @ np.linalg.solve(noisy, heard[used]) / NOISE_VAR
            wiener = cov[:, used] @ np.linalg.inv(noisy)
            filtered.append(wiener @ heard[used])
            error_var += (cov - wiener @ cov[used]).diagonal()[used].real.mean() * NOISE_VAR / 2
        assert model.cost[lane] == pytest.approx(cost.real, abs=0.01)
    filter_channel(make_wiener(frame.setup), model, frame, 0)
    np.testing.assert_allclose(from_rows(frame.fixes.channel[0], 32), filtered, atol=1e-8)
    assert frame.fixes.channel_var[0] == pytest.approx(error_var, rel=1e-3)
