import numpy as np
import pytest

from rx_pipeline.jit.lanes import to_rows
from rx_pipeline.locate.timing import Timing, best_shift, find_jump, unlikeness
from tests.helpers import THREE, observed, scenario_with, users


def sounded(clock, place_m=(2, -3)):
    scenario = scenario_with(THREE, users(power_db=[0]), {"receiver.clock": clock})
    _, latest, (channel,) = observed(scenario, [place_m], 1e-11)
    return latest, channel


def delayed(channel, samples):
    return channel * np.exp(-2j * np.pi * np.outer(samples, np.arange(channel.shape[1])) / channel.shape[1])


def test_a_jump_is_the_peak_of_the_amplitudes_cross_correlation():
    (latest, old), (_, new) = sounded("free"), sounded("free", (2.3, -3.1))
    latest.fixes.channel[0], latest.message[0] = to_rows(old), to_rows(new := delayed(new, [1.3] * 3))
    old_profile, new_profile = np.fft.fft(np.abs(np.fft.ifft([old, new], 32 * 256)))
    expected = np.fft.ifft(new_profile * old_profile.conj()).real.sum(axis=0).argmax() / 256
    assert find_jump(Timing(latest.setup), latest, 0) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(("first", "count", "expected"), [(0, 1, 5), (1, 1, -0.45), (2, 2, 5)])
def test_a_shift_is_measured_on_the_chosen_waveguides(first, count, expected):
    latest, channel = sounded("shared")
    latest.fixes.channel[0], latest.message[0] = to_rows(channel), to_rows(delayed(channel, [5, -0.45, 5]))
    find_jump(timing := Timing(latest.setup, 6), latest, 0)  # it takes and compares the profiles
    assert best_shift(timing, first, count) == pytest.approx(expected, abs=0.02)


@pytest.mark.parametrize("shift", [0, 0.375, -2.5])
def test_unlikeness_is_one_less_the_squared_correlation_of_the_amplitudes(shift):
    (latest, old), (_, new) = sounded("shared"), sounded("shared", (2.3, -3.1))
    latest.fixes.channel[0], latest.message[0] = to_rows(old), to_rows(delayed(new, [shift] * 3))
    find_jump(timing := Timing(latest.setup, 6), latest, 0)
    correlation = np.corrcoef(np.abs(np.fft.ifft([old[1], new[1]], 64)))[0, 1]
    assert unlikeness(timing, timing.coarse, 1, float(shift)) == pytest.approx(1 - correlation**2)
