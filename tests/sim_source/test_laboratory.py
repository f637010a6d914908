import numpy as np
import pytest

from rx_pipeline import BadInput, Receiver, pilots
from sim_source import simulate
from tests.helpers import SEARCH, scenario_with


def test_the_samples_are_the_pilots_through_the_channel():
    changes = {"simulation.noise_dbm": -np.inf, "radio.null_subcarriers": [-16, 0], "radio.frame_gap": 5}
    truth = simulate(scenario := scenario_with(changes, {"simulation.silent_users": 1}), 3)
    symbols = truth.samples[..., :-5].reshape(3, 2, 8, 48)[..., 16:]
    expected = np.einsum("fkml,kpl->fmpl", truth.channel, pilots(scenario))
    np.testing.assert_allclose(np.fft.fftshift(np.fft.fft(symbols, norm="ortho"), -1), expected, atol=1e-8)
    silent = ~truth.channel.any(axis=(2, 3))
    assert silent.sum() == 3
    assert (np.isnan(truth.bound_m) == silent).all()
    assert (np.isnan(truth.position_m).all(axis=-1) == silent).all()


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"simulation.full_scale_dbm": -30},
        SEARCH | {"simulation.start_sample": 77},
        {"receiver.clock": "free", "user.2.frequency_offset_hz": 2e4, "user.3.time_offset_s": 5e-9},
    ],
)
def test_it_is_the_truth_of_the_receivers_estimates(changes):
    truth = simulate(scenario := scenario_with(changes), 200, seed=3)
    found = Receiver(scenario).process_many(truth.samples)
    errors = np.linalg.norm(found.position_m - truth.position_m, axis=-1) / truth.bound_m
    assert np.mean(errors**2) == pytest.approx(1, abs=0.15)
    assert np.linalg.norm(found.channel - truth.channel) < 0.02 * np.linalg.norm(truth.channel)


def test_the_seed_decides_the_samples():
    first, again, other = (simulate("scheme2", 2, seed).samples for seed in (None, 0, 1))
    assert (first == again).all()
    assert (first != other).all()


@pytest.mark.parametrize(("frames", "seed"), [(0, 0), (1.5, 0), (1, -1)])
def test_bad_counts(frames, seed):
    with pytest.raises(BadInput, match=r"frames|seed"):
        simulate("scheme2", frames, seed)
