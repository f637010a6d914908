"""The Python names of releases 0.1.0 and 0.2.0."""

import inspect

import numpy as np
import pytest

import rx_pipeline
import sim_source
from tests.helpers import simulate

# People unpack these, so not even a new field at the end is allowed.
TUPLES = {
    "Fix": "id status x_m y_m cov_m2 snr_db reason time_offset_s frequency_offset_hz track",
    "Track": "x_m y_m vx_m_s vy_m_s cov_m2 velocity_cov_m2_s2",
    "Positions": "site stream seq t_ns users stage_us clipped",
    "Channels": "site stream seq t_ns ids h noise_var error_var delay_s gain",
    "Finding": "kind text waveguides",
    "Estimate": "scenario record record_type clipped stage_us",
}
ARRAYS = {
    "position_m": (4, 2),
    "cov_m2": (4, 3),
    "channel": (4, 2, 32),
    "channel_var": (4,),
    "delay_s": (4, 6),
    "gain": (4, 6),
    "track_m": (4, 2),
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
    assert {"demod", "ep", "delays", "locate", "joint", "watch", "track"} <= estimate.stage_us.keys()


def test_many_frames_as_they_were_written():
    scenario = rx_pipeline.load_scenario(source="scheme2", changes={"waveguide.2.loss_per_m": 0.01})
    truth, receiver = sim_source.simulate(scenario=scenario, frames=3, seed=1), rx_pipeline.Receiver(scenario)
    assert type(truth) is sim_source.Simulated
    shapes = {"samples": (2, 384), "position_m": (4, 2), "channel": (4, 2, 32), "bound_m": (4,)}
    assert {name: getattr(truth, name).shape[1:] for name in shapes} == shapes
    assert rx_pipeline.pilots(scenario=scenario).shape == (4, 8, 32)
    many = receiver.process_many(frames=truth.samples, time_s=[0.1, 0.2, 0.3])
    assert (type(many), len(many), many.status.tolist()) == (rx_pipeline.Estimates, 3, [["ok"] * 4] * 3)
    for name, shape in ARRAYS.items():
        assert (getattr(many, name).shape, getattr(many, name).flags.writeable) == ((3, *shape), False)
    assert (many.noise_var.shape, many.clipped.tolist()) == ((3,), [0] * 3)
    assert [type(each) for each in many] == [rx_pipeline.Estimate] * 3
    assert (many[-1].stage_us, many[-1].users[0].track.mode) == ({}, "delays")
    receiver.reset(keep_conditions=True)
    assert (receiver.findings(), len(receiver.waveguide_snr_db())) == ([], 2)


def test_attributes_that_are_no_items():
    assert (rx_pipeline.Positions.radio_t_ns, rx_pipeline.Channels.radio_t_ns) == (None, None)


@pytest.mark.parametrize("name", ["subscribe", "subscribe_async"])
def test_subscribe_keeps_its_arguments_and_defaults(name):
    call = inspect.signature(getattr(rx_pipeline, name)).bind("one", "two")
    call.apply_defaults()
    assert call.args == ("one", "two")
    assert {"topic": "pos", "keys": None, "timeout_s": None, "rate_hz": None}.items() <= call.kwargs.items()


def test_bad_input_is_a_value_error():
    with pytest.raises(ValueError, match="no such file") as caught:
        rx_pipeline.load_scenario("nowhere")
    assert type(caught.value) is rx_pipeline.BadInput


@pytest.mark.parametrize("name", ["scheme1", "scheme2", "scheme3", "scheme4", "multi-bs", "demo", "real-radio", "room"])
def test_built_in_scenarios_stay(name):
    assert rx_pipeline.load_scenario(name).name == name
