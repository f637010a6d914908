import numpy as np
import pytest

from rx_pipeline.jit.lanes import to_rows
from rx_pipeline.locate.timing import Steps, Timing, find_jump, measure_steps
from tests.helpers import THREE, observed, scenario_with, users


def sounded(clock, place_m=(2, -3)):
    scenario = scenario_with(THREE, users(power_db=[0]), {"receiver.clock": clock})
    _, latest, (channel,) = observed(scenario, [place_m], 1e-11)
    return latest, channel


def delayed(channel, samples):
    return channel * np.exp(-2j * np.pi * np.outer(samples, np.arange(channel.shape[1])) / channel.shape[1])


def steps_through(latest, channels, step_s=1e-3):
    """The clear steps at the last channel."""
    steps = Steps(latest.setup, 1)
    for number, channel in enumerate(channels):
        latest.message[0], latest.time_s[0] = to_rows(channel), number * step_s
        measure_steps(steps, latest, 0)
    return steps.size * steps.is_clear


def test_a_jump_is_the_peak_of_the_powers_cross_correlation():
    (latest, old), (_, new) = sounded("free"), sounded("free", (2.3, -3.1))
    latest.fixes.channel[0], latest.message[0] = to_rows(old), to_rows(new := delayed(new, [1.3] * 3))
    old_power, new_power = np.fft.fft(np.abs(np.fft.ifft([old, new], 32 * 256)) ** 2)
    expected = np.fft.ifft(new_power * old_power.conj()).real.sum(axis=0).argmax() / 256
    assert find_jump(Timing(latest.setup), latest, 0) == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize(
    ("clock", "samples", "expected"),
    [
        ("shared", [0, -0.45, 0], [0, -0.45, 0, 0]),
        ("shared", [5, 0, 0], [5, 0, 0, 0]),
        ("shared", [0.7, 0.7, 0.7], [0.7, 0.7, 0.7, 0.7]),
        ("free", [0.7, 0.7, 0.7], [0, 0, 0, 0]),
        ("free", [-1.2, -1.2, 0.8], [0, 0, 2, 0]),
    ],
)
def test_a_step_is_measured_on_its_waveguides(clock, samples, expected):
    latest, channel = sounded(clock)
    np.testing.assert_allclose(steps_through(latest, [channel, delayed(channel, samples)]), expected, atol=0.02)


def test_a_shift_that_goes_on_or_that_a_walk_explains_is_no_step():
    latest, channel = sounded("shared")
    sliding = [delayed(channel, [0, 0.4 * number, 0]) for number in range(3)]
    assert [steps_through(latest, sliding[:count]).any() for count in (2, 3)] == [True, False]
    assert not steps_through(latest, sliding[:2], step_s=0.5).any()
