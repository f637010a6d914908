import numpy as np
import pytest

from rx_pipeline.model.geometry import LIGHT_M_S
from rx_pipeline.track import state
from rx_pipeline.track.drift import is_spinning
from rx_pipeline.track.state import FIRST_SPIN, PhaseFilters
from tests.helpers import observed, scenario_with, users

STEP_S = 0.004


@pytest.fixture(params=[False, True], ids=["open", "room"])
def site(request):
    geometry, frame, _ = observed(scenario_with(users(power_db=[0]), {"receiver.clock": "free"}), [[0, 0]], 1e-10)
    work = state.PhaseFilters(frame.setup, 1, 28e9, in_echoes=request.param)
    size, work.reverberance = work.filters.mean.shape[1], float(request.param)

    def step(mean, cov):
        work.filters.mean[0], work.filters.cov[0, :, :size] = mean, cov
        state.predict(work, frame.setup, 0, STEP_S, np.zeros((2, 2)), 0.0)
        return work.filters.mean[0].copy(), work.filters.cov[0, :, :size].copy()

    mean = np.zeros(size)
    mean[:6], mean[state.FIRST_SPIN] = [2, -3, 0.1, 1.2, -0.5, 0.2], 30
    mean[work.first_misplacement : work.first_echo] = np.linspace(-1, 1, work.first_echo - work.first_misplacement)
    return geometry, work, step, mean


def test_a_step_turns_each_phase_by_its_change_of_range_and_its_waveguides_spin(site):
    geometry, work, step, mean = site
    moved, _ = step(mean, 0)
    off = mean[work.first_misplacement : work.first_echo].reshape(-1, 3)
    antenna_m = geometry.antenna_m + (work.misplaced_m[:, None] * off if len(off) else 0)
    before_m, after_m = (np.linalg.norm(antenna_m - each[:3], axis=1) for each in (mean, moved))
    expected = -2 * np.pi * 28e9 * (after_m - before_m) / LIGHT_M_S + 30 * STEP_S * geometry.guide_of
    np.testing.assert_allclose(moved[:3], mean[:3] + STEP_S * mean[3:6])
    np.testing.assert_allclose(
        moved[work.first_phase : work.first_misplacement], expected, atol=1e-5 if len(off) else 1e-9
    )


def test_the_covariance_moves_by_the_steps_jacobian(site):
    _, work, step, mean = site
    mean[work.first_misplacement : work.first_echo] = 0  # the filter leaves out their product with the place's error
    jacobian = np.transpose([step(mean + by, 0)[0] - step(mean - by, 0)[0] for by in 1e-4 * np.eye(len(mean))]) / 2e-4
    cov = 1e-4 * np.cov(np.random.default_rng(0).normal(size=(len(mean), 100)))
    np.testing.assert_allclose(step(mean, cov)[1] - step(mean, 0)[1], jacobian @ cov @ jacobian.T, atol=1e-7)


@pytest.mark.parametrize(("spins_rad_s", "spinning"), [([-2.0, -2.1, -1.9], True), ([0.1, -6.0, -0.2], False)])
def test_a_spin_is_believed_only_if_the_users_agree_on_it(spins_rad_s, spinning):
    _, latest, _ = observed(scenario_with(), np.zeros((4, 2)), 1.0)
    work = PhaseFilters(latest.setup, 3, 28e9, in_echoes=False)
    work.filters.mean[:, FIRST_SPIN], work.filters.cov[:, FIRST_SPIN, FIRST_SPIN] = spins_rad_s, 0.3**2
    assert is_spinning(work, np.ones(3, int)) == spinning
