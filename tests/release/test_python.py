"""The Python names of release 0.1.0."""

import inspect

import numpy as np
import pytest

import rx_pipeline
from tests.helpers import simulate

# People unpack these, so not even a new field at the end is allowed.
TUPLES = {
    "Fix": "id status x_m y_m cov_m2 snr_db reason time_offset_s frequency_offset_hz track",
    "Track": "x_m y_m vx_m_s vy_m_s cov_m2 velocity_cov_m2_s2",
    "Positions": "site stream seq t_ns users stage_us clipped",
    "Channels": "site stream seq t_ns ids h noise_var error_var delay_s gain",
    "Estimate": "scenario record record_type clipped stage_us",
}
ARRAYS = {
    "position_m": (4, 2),
    "cov_m2": (4, 3),
    "channel": (4, 2, 32),
    "channel_var": (4,),
    "delay_s": (4, 6),
    "gain": (4, 6),
}


@pytest.mark.parametrize("name", TUPLES)
def test_named_tuples_keep_their_fields_in_order(name):
    assert getattr(rx_pipeline, name)._fields == tuple(TUPLES[name].split())


def test_calls_as_they_were_written():
    scenario = rx_pipeline.load_scenario(source="scheme2")
    samples = simulate(scenario, 1).samples[0]
    by_position = rx_pipeline.Receiver("scheme2", 1, 20).process(samples, 0.5)
    receiver = rx_pipeline.Receiver(scenario=scenario, threads=None, most_passes=20)
    receiver.reset()
    estimate = receiver.process(samples=samples, time_s=None)
    np.testing.assert_array_equal(estimate.position_m, by_position.position_m)
    for name, shape in ARRAYS.items():
        assert (getattr(estimate, name).shape, getattr(estimate, name).flags.writeable) == (shape, False)
    assert [type(fix) for fix in estimate.users] == [rx_pipeline.Fix] * 4
    assert type(estimate.users[0].track) is rx_pipeline.Track
    assert (estimate.clipped, estimate.noise_var) == (0, pytest.approx(1e-9, rel=0.3))
    assert {"demod", "ep", "delays", "locate", "joint", "track"} <= estimate.stage_us.keys()


def test_subscribe_keeps_its_arguments_and_defaults():
    call = inspect.signature(rx_pipeline.subscribe).bind("one", "two")
    call.apply_defaults()
    assert call.args == ("one", "two")
    assert {"topic": "pos", "keys": None, "timeout_s": None}.items() <= call.kwargs.items()


def test_bad_input_is_a_value_error():
    with pytest.raises(ValueError, match="no such file") as caught:
        rx_pipeline.load_scenario("nowhere")
    assert type(caught.value) is rx_pipeline.BadInput


@pytest.mark.parametrize("name", ["scheme1", "scheme2", "scheme3", "scheme4", "multi-bs", "demo", "real-radio"])
def test_built_in_scenarios_stay(name):
    assert rx_pipeline.load_scenario(name).name == name
