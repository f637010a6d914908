"""How long the fixes keep to one side of their track, against the same sums in NumPy."""

import numpy as np
from scipy.signal import lfilter

from rx_pipeline import Receiver
from rx_pipeline.track.fading import MEMORY_S, MOST_RESIDUAL, PASSING_S
from tests.helpers import IN_A_ROOM, NO_PHASE, scenario_with, simulate

RATE_HZ = 200


def smoothed(values, memory_s):
    share = 1 / (RATE_HZ * memory_s)
    return lfilter([share], [1, share - 1], values, axis=0)


def test_the_sums_are_those_of_the_residuals():
    scenario = scenario_with(IN_A_ROOM, NO_PHASE, {"radio.frame_rate_hz": RATE_HZ}, base="demo")
    receiver, residuals, velocities_m_s = Receiver(scenario), [], []
    fixes, tracker = receiver.frames.back.latest.fixes, receiver.frames.back._tracker
    for samples in simulate(scenario, 100).samples:
        receiver.process(samples)
        place_m, velocity_m_s = np.hsplit(tracker.by_delays.filters.mean.copy(), 2)
        residuals.append((fixes.pose[:, :2] - place_m) / np.sqrt(fixes.cov[:, 0, 0] + fixes.cov[:, 1, 1])[:, None])
        velocities_m_s.append(velocity_m_s)
    residuals = np.clip(residuals, -MOST_RESIDUAL, MOST_RESIDUAL)
    repeated = np.sum(residuals[1:] * smoothed(residuals, PASSING_S)[:-1], axis=2)
    np.testing.assert_allclose(tracker.fading.repeated, smoothed(repeated, MEMORY_S)[-1])
    np.testing.assert_allclose(tracker.fading.squared, smoothed(np.sum(residuals**2, axis=2), MEMORY_S)[-1])
    np.testing.assert_allclose(tracker.fading.velocity_m_s, smoothed(velocities_m_s, MEMORY_S)[-1])
