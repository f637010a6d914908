import numpy as np
import pytest
from scipy.optimize import least_squares

from rx_pipeline.locate.delays import bpvi, omp
from rx_pipeline.model import waveform
from rx_pipeline.model.band import scenario_band
from rx_pipeline.sounding import OK
from tests.helpers import observed, projection_residual, scenario_with, users

ONE_USER = users(power_db=[0])
SPOT_M, NOISE_VAR = [[2.85, 1]], 1e-11


@pytest.mark.parametrize("warm", [False, True])
@pytest.mark.parametrize("nulls", [[], [-16, -15, -14, 0]])
def test_bpvi_finds_the_maximum_likelihood_delays_and_their_variance(warm, nulls):
    scenario = scenario_with(ONE_USER, {"radio.null_subcarriers": nulls})
    geometry, frame, channel = observed(scenario, SPOT_M, NOISE_VAR)
    if warm:
        frame.fixes.status[0], frame.fixes.pose[0, :2] = OK, np.add(SPOT_M[0], 0.1)
    bpvi.estimate_delays(bpvi.Bpvi(frame.setup, refined=False), frame, 0, 1)
    for guide, antennas in enumerate(geometry.antennas_by_guide()):

        def residual(delays, guide=guide):
            return projection_residual(scenario, channel[0, guide], delays).view(float) / np.sqrt(NOISE_VAR / 2)

        best = least_squares(residual, np.sort(geometry.delay_samples(np.array(SPOT_M[0]))[antennas]))
        deviation = np.sqrt(np.linalg.inv(best.jac.T @ best.jac).diagonal())
        order = np.argsort(frame.lines.delay[0, antennas])
        assert np.abs((frame.lines.delay[0, antennas][order] - best.x) / deviation).max() < 0.2
        # A mean-field variance takes the other lines as known: it is the bound for one tone.
        spread = np.var(2 * np.pi * np.arange(32)[waveform.occupied(scenario)] / 32)
        energy = frame.setup.used * np.abs(frame.lines.gain[0, antennas]) ** 2
        np.testing.assert_allclose(frame.lines.delay_var[0, antennas], NOISE_VAR / (2 * energy * spread), rtol=0.2)


def test_bpvi_frees_a_line_that_shares_a_path():
    scenario = scenario_with(ONE_USER)
    # With so unsure a noise, no misfit sends it to a cold start.
    geometry, frame, _ = observed(scenario, SPOT_M, NOISE_VAR, noise_dimensions=1)
    true = geometry.delay_samples(np.array(SPOT_M[0]))
    frame.setup.guide_delay[1] += true[0] - true[1] + 0.02  # the warm start puts two lines on the first path
    frame.fixes.status[0], frame.fixes.pose[0, :2] = OK, SPOT_M[0]
    bpvi.estimate_delays(bpvi.Bpvi(frame.setup, refined=False), frame, 0, 1)
    np.testing.assert_allclose(np.sort(frame.lines.delay[0, :3]), np.sort(true[:3]), atol=0.02)


@pytest.mark.parametrize("atoms", [1000, 77])
def test_omp_matches_a_plain_pursuit(atoms):
    scenario = scenario_with(ONE_USER)
    geometry, frame, channel = observed(scenario, SPOT_M, NOISE_VAR)
    omp.estimate_delays(omp.Omp(frame.setup, 0, 16, atoms), frame, 0, 1)
    grid = np.arange(atoms) * 16 / atoms
    for guide, antennas in enumerate(geometry.antennas_by_guide()):
        chosen, residual = [], channel[0, guide]
        for _ in range(3):
            chosen.append(grid[np.abs(scenario_band(scenario).steering(grid).conj() @ residual).argmax()])
            residual = projection_residual(scenario, channel[0, guide], chosen)
        np.testing.assert_allclose(frame.lines.delay[0, antennas], chosen)
