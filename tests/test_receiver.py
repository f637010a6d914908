"""`Receiver` as a library: what it accepts, and what it says of each user."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rx_pipeline import BadInput, Receiver, load_scenario
from rx_pipeline.model.band import scenario_band
from tests.helpers import ANYWHERE, DATA, noise, scenario_with, simulate, squared_errors, users

FREE = {"receiver.clock": "free"}


def solve(scenario, frames):
    receiver, batch = Receiver(scenario), simulate(scenario, frames)
    return batch, [receiver.process(samples) for samples in batch.samples]


def test_the_independent_noiseless_frame():
    samples = np.fromfile(DATA / "noiseless/iq.sigmf-data", "<c8").reshape(-1, 2).T
    estimate = Receiver(DATA / "noiseless/scenario.toml").process(samples)
    assert [fix.status for fix in estimate.users] == ["ok"] * 4
    np.testing.assert_allclose(estimate.position_m, [[2.85, 1], [3, -0.8], [-2, 2.3], [1.5, -3]], atol=1e-4)
    np.testing.assert_allclose(estimate.channel, np.load(DATA / "noiseless/channel.npy") * 10**0.4, atol=1e-8)


def test_paths_rebuild_the_channel_and_snr_is_its_power_over_the_noise():
    scenario = scenario_with({"radio.null_subcarriers": [-16, -15, -14]})
    estimate = solve(scenario, 1)[1][0]
    paths = estimate.gain[..., None] * scenario_band(scenario).steering(estimate.delay_s * 1e8)
    np.testing.assert_allclose(paths.reshape(4, 2, 3, 32).sum(axis=2), estimate.channel, atol=1e-9)
    power = np.mean(np.abs(estimate.channel) ** 2, axis=(1, 2))
    np.testing.assert_allclose([fix.snr_db for fix in estimate.users], 10 * np.log10(power / 1e-9), atol=1)


@pytest.mark.parametrize("scale", [1e-20, 1e4, 1e25])
@pytest.mark.parametrize("settings", [{}, FREE, {"receiver.echoes": True}], ids=["plain", "free", "echoes"])
def test_the_samples_scale_changes_nothing(scale, settings):
    batch, estimates = solve(scenario := scenario_with(ANYWHERE, settings), 5)
    receiver = Receiver(scenario)
    for samples, estimate in zip(batch.samples, estimates, strict=True):
        np.testing.assert_allclose(receiver.process(samples * scale).position_m, estimate.position_m, atol=1e-4)


def test_history_does_not_change_a_fix():
    batch, estimates = solve(scenario := load_scenario("demo"), 50)
    for samples, estimate in zip(batch.samples, estimates, strict=True):
        np.testing.assert_allclose(Receiver(scenario).process(samples).position_m, estimate.position_m, atol=1e-3)


def test_threads_change_nothing():
    scenario = scenario_with(ANYWHERE, users(power_db=[0] * 7), {"pilots.sequence": "dft"})
    one, three = Receiver(scenario, threads=1), Receiver(scenario, threads=3)
    for samples in simulate(scenario, 20).samples:
        assert one.process(samples).record == three.process(samples).record


@pytest.mark.parametrize("settings", [{}, {"pilots.symbols": 4}, FREE, {"receiver.echoes": True}])
def test_noise_alone_is_absent(settings):
    receiver, random = Receiver(scenario := scenario_with(settings)), np.random.default_rng(0)
    for _ in range(200):
        estimate = receiver.process(noise(random, 2, scenario.pilot_samples))
        assert {fix[1:6] for fix in estimate.users} == {("absent", None, None, None, None)}
        assert not estimate.channel.any()


def test_a_user_outside_is_never_ok_at_a_wrong_place():
    spots_m = np.random.default_rng(0).uniform(-16, 16, (400, 2))
    spots_m = spots_m[np.abs(spots_m).max(axis=1) > 8.5][:200]
    for group in spots_m.reshape(-1, 4, 2):
        estimate = solve(scenario_with(users(position_m=group.tolist()), {"radio.cyclic_prefix": 24}), 1)[1][0]
        assert "ok" not in [fix.status for fix in estimate.users]


def test_a_mirror_image_inside_the_area_is_ambiguous_and_covered():
    batch, estimates = solve(
        scenario_with(users(position_m=[[-7, 1], [3, 0]]), {"area.x_m": [-14, 8]}, base="scheme1"), 20
    )
    for estimate in estimates:
        assert [(fix.status, fix.reason) for fix in estimate.users] == [("degraded", "ambiguous"), ("ok", None)]
        assert abs(estimate.position_m[0, 0] - batch.position_m[0, 0, 0]) < 2 * np.sqrt(estimate.cov_m2[0, 0])


def test_free_clocks_are_published():
    offsets_s, offsets_hz = [8e-9, -6e-9, 0, 2e-8], [30e3, -20e3, 0, 55e3]
    scenario = scenario_with(
        FREE, users(time_offset_s=offsets_s, frequency_offset_hz=offsets_hz), {"radio.cyclic_prefix": 20}
    )
    found = np.array([[fix[7:9] for fix in estimate.users] for estimate in solve(scenario, 100)[1]])
    np.testing.assert_allclose(found[..., 0].mean(axis=0), offsets_s, atol=5e-11)
    np.testing.assert_allclose(found[..., 1].mean(axis=0), offsets_hz, atol=500)


@pytest.mark.parametrize(
    "beyond",
    [
        {"frequency_offset_hz": [0, 120e3, 0, 0]},
        {"frequency_offset_hz": [0, -600e3, 0, 0]},
        {"time_offset_s": [0, 5.5e-8, 0, 0]},
    ],
)
def test_a_clock_out_of_range_is_reported(beyond):
    batch, estimates = solve(scenario_with(FREE, users(position_m=[[3, 1], [-4, 4], [0, 0], [5, -3]], **beyond)), 30)
    for estimate, true_m in zip(estimates, batch.position_m, strict=True):
        assert estimate.users[1].status == "degraded"
        trusted = [fix.status == "ok" for fix in estimate.users]
        assert np.all(np.linalg.norm(estimate.position_m - true_m, axis=1)[trusted] < 0.3)


@pytest.mark.parametrize(
    ("samples", "cause"),
    [
        (np.ones((2, 383), complex), "shape"),
        (np.ones((384, 2), complex), "shape"),
        (np.ones((2, 384)), "must be complex"),
        (np.zeros((2, 384), complex), "zero"),
        (np.full((2, 384), np.nan + 0j), "NaN"),
        (np.full((2, 384), 1e300 + 0j), "infinity"),
        (np.full((2, 384), 1e38 + 0j), "exceed"),
    ],
)
def test_bad_samples_are_named_and_harm_nothing(samples, cause):
    batch, estimates = solve(scenario := scenario_with(), 1)
    receiver = Receiver(scenario)
    with pytest.raises(BadInput, match=cause):
        receiver.process(samples)
    assert receiver.process(batch.samples[0]).record == estimates[0].record


SETTINGS = [
    {},
    FREE,
    {"pilots.symbols": 4},
    {"receiver.echoes": True},
    {"receiver.refine": False, "receiver.delays": "omp"},
]


@pytest.mark.parametrize("settings", [*SETTINGS, FREE | {"receiver.echoes": True}])
def test_the_receiver_recovers_from_a_click_anywhere_in_a_frame(settings):
    good, receiver = simulate(scenario := scenario_with(settings), 100), Receiver(scenario)
    for click in np.eye(scenario.pilot_samples, dtype=complex)[::7]:
        assert np.isfinite(receiver.process([click, click]).channel).all()
    last = receiver.process_many(good.samples)[-1]
    np.testing.assert_allclose(last.position_m, good.position_m[-1], atol=0.25)  # OMP alone is 0.1 m off


@given(st.sampled_from(SETTINGS), st.integers(0, 2**32), st.integers(-44, 29), st.sampled_from(range(5)))
def test_any_finite_frame_gives_finite_numbers_and_the_next_is_right(settings, seed, exponent, kind):
    scenario, random = scenario_with(settings), np.random.default_rng(seed)
    good, time = simulate(scenario, 1), np.arange(scenario.pilot_samples)
    odd = [
        np.ones((2, len(time))),
        np.exp(1j * random.uniform(0, 7, (2, 1)) * time),
        (time == random.integers(len(time))) * np.ones((2, 1)),
        np.roll(good.samples[0], random.integers(len(time)), axis=1) * 1e3,
        good.samples[0] * [[1e3], [0]],
    ][kind]
    receiver = Receiver(scenario)
    try:
        estimate = receiver.process(odd * (10.0**exponent + 0j))
    except BadInput as error:
        assert "zero" in str(error)
    else:
        json.dumps(estimate.entries(), allow_nan=False)
        assert np.isfinite(estimate.channel).all()
    after = receiver.process(good.samples[0])
    error_m = after.position_m - good.position_m[0]
    right = np.abs(error_m).max(axis=1) < (9 if len(settings) == 2 else 0.25)
    # A first frame that is late by a few samples is a sound channel, of a room whose power comes late.
    excused = scenario.receiver.echoes and kind == 3 and (after.status == "degraded")
    assert np.all(right | (excused & (squared_errors(error_m, after.cov_m2) < 50)))


@pytest.mark.parametrize("threads", [1, None])
@pytest.mark.parametrize(
    ("base", "settings"),
    [
        ("demo", {"radio.frame_gap": 5, "simulation.silent_users": 1, "waveguide.iq_image": [0.01, 0]}),
        ("scheme2", ANYWHERE | {"pilots.symbols": 4}),
        ("room", {}),
    ],
)
def test_many_frames_at_once_equal_a_loop(base, settings, threads):
    frames = np.array(simulate(scenario := scenario_with(settings, base=base), 300).samples)
    looping, batching = Receiver(scenario), Receiver(scenario, threads)
    looped = [looping.process(samples) for samples in frames]
    first, many, last = batching.process(frames[0]), batching.process_many(frames[1:-1]), batching.process(frames[-1])
    assert [estimate.record for estimate in (first, *many, last)] == [estimate.record for estimate in looped]
    for name in "position_m", "cov_m2", "channel", "track_m", "status", "noise_var", "clipped":
        np.testing.assert_array_equal(getattr(many, name), [getattr(estimate, name) for estimate in looped[1:-1]])


def test_many_frames_take_times_and_name_what_is_wrong():
    frames, time_s = np.array(simulate(load_scenario("demo"), 6).samples, complex), [0.1, 0.2, 0.25, 0.7, 0.8, 1]
    receiver, looping = Receiver("demo"), Receiver("demo")
    expected = [looping.process(*frame).users for frame in zip(frames, time_s, strict=True)]
    assert [estimate.users for estimate in receiver.process_many(list(frames), time_s)] == expected
    assert receiver.process_many([]).position_m.shape == (0, 4, 2)
    frames[4, 1, 7] = np.nan
    for bad, cause in [
        ((frames,), "frame 4: the samples hold NaN"),
        ((frames[0],), "frames have the shape"),
        ((frames[..., 1:],), r"a frame has the shape \(2, 384\)"),
        (([frames[0], frames[0, 1:]],), "differ in shape"),
        ((frames.real,), "must be complex"),
        ((frames, [0]), "time_s must hold"),
    ]:
        with pytest.raises(BadInput, match=cause):
            receiver.process_many(*bad)


def test_in_a_narrow_band_a_remembered_search_changes_no_fix():
    narrow = {"radio.sample_rate_hz": 4e7, "radio.carrier_hz": 5.8e9, "radio.subcarriers": 64} | FREE
    walking, jumping = (simulate(scenario_with(narrow, more), 40).samples for more in ({}, ANYWHERE))
    receiver, fresh, cleared = Receiver(scenario_with(narrow)), Receiver(scenario_with(narrow)), 0
    for samples in *walking, *jumping:
        fresh.reset(keep_conditions=True)
        np.testing.assert_allclose(receiver.process(samples).position_m, fresh.process(samples).position_m, atol=0.01)
        cleared += np.isin(receiver.frames.back.latest.fixes.cleared_fixes, range(1, 128)).sum()
    assert cleared > 40


@pytest.mark.parametrize("pilots", ["zadoff-chu", "dft"])
def test_steady_users_get_the_fixes_of_a_fresh_start_and_are_found_again_after_a_leap(pilots):
    scenario = scenario_with({"pilots.sequence": pilots})
    frames = [*simulate(scenario, 30).samples, *simulate(load_scenario(scenario, ANYWHERE), 2).samples]
    following, fresh = Receiver(scenario), Receiver(scenario)
    for number, samples in enumerate(frames):
        assert following.frames.back.latest.fixes.steady.all() == (1 < number <= 30)
        fresh.reset()
        ours, theirs = following.process(samples), fresh.process(samples)
        assert squared_errors(ours.position_m - theirs.position_m, theirs.cov_m2).max() < 0.1


def test_a_refused_frames_error_can_leave_a_worker_process():
    with pytest.raises(BadInput) as refused:
        Receiver(scenario := scenario_with()).process(0 * simulate(scenario, 1).samples[0])
    copy = pickle.loads(pickle.dumps(refused.value))
    assert (type(copy), str(copy), copy.reason) == (refused.type, str(refused.value), refused.value.reason)
