import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.signal import lfilter

from rx_pipeline import Receiver
from rx_pipeline.model.geometry import Geometry
from sim_source.synthesis import Synthesiser
from tests.helpers import (
    BOBBING,
    HEIGHTS,
    IN_A_LOW_ROOM,
    IN_A_ROOM,
    NO_PHASE,
    SHADOWS,
    WALK,
    noise,
    oversize,
    scenario_with,
    simulate,
    solve_all,
    solve_tracks,
)
from tests.random_sites import random_site
from tests.sites import FREE, RODS
from tests.tags import crowd, with_new_routes

UNEVEN = {"simulation.antenna_gain_sd_db": 1, "simulation.antenna_phase_sd_deg": 180}
SITES = {  # the scenario, its changes, and the most that the median error may be of that of tracks from delays
    "open": ("demo", UNEVEN | BOBBING, 0.5),
    "nulls and a stated response": (
        "demo",
        {"radio.null_subcarriers": [-16, -15, -14, 0], "waveguide.1.response_db": [-3, 0, -2]},
        0.5,
    ),
    "heights": ("demo", {"area.user_height_sd_m": 0.3, "area.user_height_m": 1}, 0.7),
    "survey": ("demo", {"waveguide.survey_sd_m": 0.02}, 1.1),
    "room": ("demo", IN_A_ROOM | BOBBING, 0.3),
    "room with shadows and free clocks": ("room", {}, 0.3),
}


@pytest.mark.parametrize("name", SITES)
def test_the_phase_sharpens_tracks_and_leaves_the_fixes_alone(name):
    base, changes, most_share = SITES[name]
    batch = simulate(scenario := scenario_with(changes, base=base), 4000)
    ours = solve_tracks(Receiver(scenario), batch, skip=2500)
    plain = solve_tracks(Receiver(scenario_with(changes, NO_PHASE, base=base)), batch, skip=2500)
    assert (ours.locked.mean() > 0.99, plain.locked.any()) == (True, False)
    assert np.median(ours.error_m) < most_share * np.median(plain.error_m)
    assert min(ours.coverage, plain.coverage) > 0.85
    assert max(oversize(ours.deviations), oversize(plain.deviations)) < (7 if name == "heights" else 5)
    assert np.median(ours.velocity_error_m_s) < 0.1
    np.testing.assert_array_equal(ours.fix_error_m, plain.fix_error_m)


@pytest.mark.parametrize("phase", [{}, NO_PHASE], ids=["carrier", "delays"])
def test_someone_who_stands_in_a_room_keeps_the_doubt_that_its_echoes_leave(phase):
    scenario = scenario_with(IN_A_ROOM, phase)
    tracks = solve_tracks(Receiver(scenario), simulate(scenario, 5000), skip=2000)
    assert tracks.coverage > 0.7
    assert np.median(tracks.spread_m[-1] / tracks.spread_m[0]) > 0.99  # waiting teaches nothing
    assert np.abs(tracks.error_m[-500:].mean(axis=0) - tracks.error_m[:500].mean(axis=0)).max() < 0.005
    assert np.median(tracks.spread_m) < 4 * np.median(tracks.error_m)


@pytest.mark.parametrize(("carrier_hz", "room"), [(5.8e9, IN_A_ROOM), (28e9, IN_A_LOW_ROOM)], ids=["5.8 GHz", "28 GHz"])
def test_a_track_from_delays_keeps_as_much_of_the_echoes_error_as_a_walk_leaves(carrier_hz, room):
    site = scenario_with(room, NO_PHASE, {"radio.frame_rate_hz": 200, "radio.carrier_hz": carrier_hz}, base="demo")
    walks = [with_new_routes(site, seed) for seed in range(3)]
    coverage = np.mean([solve_tracks(Receiver(walk), simulate(walk, 1000), skip=300).coverage for walk in walks])
    assert 0.87 < coverage < 0.98  # twelve walkers leave it uncertain by three points


@pytest.mark.parametrize(
    "changes",
    [{"area.user_height_sd_m": 0.2, "waveguide.survey_sd_m": 0.01}, {}],
    ids=["a height makes only some of the error", "nobody bobs, so the ceiling's images last"],
)
def test_a_track_from_delays_keeps_what_a_height_or_an_image_does_and_no_more(changes):
    site = scenario_with(IN_A_ROOM, NO_PHASE, changes, {"radio.frame_rate_hz": 200}, base="demo")
    walks = [with_new_routes(site, seed) for seed in range(4)]
    deviations = np.array([solve_tracks(Receiver(walk), simulate(walk, 800), skip=300).deviations for walk in walks])
    assert 0.88 < np.mean(deviations < 5.991) < 0.99


def test_echoes_that_change_with_every_fix_leave_a_walker_a_small_ellipse():
    tracks, _ = walks_in_a_small_room(1, NO_PHASE | {"radio.carrier_hz": 28e9})
    assert (tracks.coverage > 0.9, np.median(tracks.spread_m) < 2.3 * np.median(tracks.error_m)) == (True, True)


def walks_in_a_small_room(seed, changes):
    in_step = {"receiver": {"echoes": True}, "pilots.sequence": "dft", "simulation.full_scale_dbm": None}
    scenario = scenario_with(in_step, crowd(5, seed), changes, {"simulation.seed": seed}, base="tags")
    return solve_tracks(receiver := Receiver(scenario), simulate(scenario, 1400), skip=400), receiver


def test_the_ellipse_allows_for_the_antennas_images_in_a_low_ceiling():
    tracks, _ = walks_in_a_small_room(16, {})
    assert (tracks.coverage > 0.9, np.median(tracks.spread_m) < 3 * np.median(tracks.error_m)) == (True, True)


def test_a_stop_among_strong_echoes_is_not_taken_for_wandering_phases():
    tracks, receiver = walks_in_a_small_room(20, SHADOWS | {"user.stop_s": 1.5, "simulation.room.reflection": 0.5})
    assert receiver.frames.back._tracker.by_phases.wander_rad2_s.max() < 0.01  # the simulated ones do not wander
    assert tracks.coverage > 0.9


def test_hindsight_gives_the_ellipse_its_size_among_strong_echoes_and_deep_shadows():
    changes = SHADOWS | {"user.stop_s": 1.5, "simulation.room.reflection": 0.5}
    deviations = np.array([walks_in_a_small_room(seed, changes)[0].deviations for seed in range(4)])
    assert (0.9 < oversize(deviations) < 1.5, np.mean(deviations > 25) < 0.025) == (True, True)


def test_a_track_that_is_too_vague_to_be_linear_averages_no_error_away():
    walks = [walks_in_a_small_room(seed, RODS | FREE | {"simulation.room.reflection": 0.5})[0] for seed in range(4)]
    assert np.mean([tracks.coverage for tracks in walks]) > 0.92
    assert np.median([tracks.spread_m for tracks in walks]) < 3 * np.median([tracks.error_m for tracks in walks])


def test_a_dead_waveguides_noise_does_not_lead_the_track_away():
    scenario = scenario_with({"waveguide.2.fault.dead": True, "simulation.seed": 3})
    tracks = solve_tracks(receiver := Receiver(scenario), simulate(scenario, 400), skip=50)
    assert (tracks.coverage > 0.9, [finding.kind for finding in receiver.findings()]) == (True, ["dead-waveguide"])


@pytest.fixture(scope="module")
def walk():
    return simulate(scenario_with(BOBBING, base="demo"), 3000)


def cut(batch, frames):
    return batch._replace(samples=[batch.samples[seq] for seq in frames], position_m=batch.position_m[frames])


@pytest.mark.parametrize("mishap", ["gap", "jump", "shadow"])
def test_it_bridges_a_gap_or_a_shadow_and_starts_again_after_a_jump(walk, mishap):
    frames = np.r_[:1000, 1500:3000]
    batch, time_s = cut(walk, frames), 1e-3 * (frames if mishap == "gap" else np.arange(len(frames)))
    if mishap == "shadow":
        silence = simulate(scenario_with({"simulation.silent_users": 4}), 200).samples
        batch, time_s = walk._replace(samples=[*walk.samples[:1000], *silence, *walk.samples[1200:]]), None
    tracks = solve_tracks(Receiver(scenario_with(base="demo")), batch, skip=990, time_s=time_s)
    assert tracks.locked[[0, -1]].all()
    assert (~tracks.locked).any(axis=0).tolist() == [mishap == "jump"] * 4
    assert np.mean(tracks.deviations > 25) < 0.005
    assert np.median(tracks.error_m[-500:]) < 0.005


def test_very_fast_frames_do_not_pull_the_track_away():
    guides = [{"sink_m": [-8, y, 3], "antennas_m": [[x, y, 3] for x in (-4, 0, 4)]} for y in (-9, 9)]
    fast = {"radio.frame_rate_hz": 5e4, "radio.carrier_hz": 5.8e9, "receiver.clock": "free", "waveguide": guides}
    scenario = scenario_with(fast, base="demo")
    tracks = solve_tracks(Receiver(scenario), simulate(scenario, 20_000), skip=15_000)
    assert tracks.locked.all()
    assert tracks.coverage > 0.7
    assert oversize(tracks.deviations) < 4
    assert np.median(tracks.error_m) < 0.5 * np.median(tracks.fix_error_m)


def test_frames_too_slow_for_the_phase_give_the_tracks_from_delays(walk):
    slow, batch = {"radio.frame_rate_hz": 100}, cut(walk, np.arange(0, 3000, 10))
    ours, plain = (solve_tracks(Receiver(scenario_with(slow, each, base="demo")), batch) for each in ({}, NO_PHASE))
    np.testing.assert_array_equal(ours.error_m, plain.error_m)


@pytest.mark.parametrize(("spin_rad_s", "wander_rad"), [(2, 0), (150, 0), (0, 0.05), (0, 3)])
def test_waveguides_whose_phases_drift_apart_do_no_harm(walk, spin_rad_s, wander_rad):
    phase = np.cumsum(1e-3 * spin_rad_s + np.random.default_rng(0).normal(0, wander_rad, len(walk.samples)))
    batch = walk._replace(samples=list(walk.samples * np.exp(1j * np.outer(phase, [0, 1]))[..., None]))
    ours, plain = (solve_tracks(Receiver(scenario_with(each, base="demo")), batch, skip=500) for each in ({}, NO_PHASE))
    assert ours.coverage > 0.85
    assert oversize(ours.deviations) < 2.5
    assert np.median(ours.error_m) < 1.2 * np.median(plain.error_m)


@pytest.mark.parametrize("silence_s", [3, 1e3, 1e6, 1e9])
def test_after_any_silence_a_track_takes_up_its_first_fix(walk, silence_s):
    receiver = Receiver(scenario_with(base="demo"))
    receiver.process_many(walk.samples[:200])
    for fix in receiver.process(walk.samples[2000], silence_s).users:
        np.testing.assert_allclose(fix.track[:2], (fix.x_m, fix.y_m), atol=1e-3)
        assert 0.99 < fix.track.cov_m2[0] / fix.cov_m2[0] < 10


@pytest.mark.parametrize(("memory_s", "slips_per_s"), [(0, 0), (0.01, 0.3), (0.2, 0.3), (0, 1)])
def test_rough_phases_that_slip_make_no_track_worse_than_that_from_delays(memory_s, slips_per_s):
    scenario, random = scenario_with(BOBBING, {"radio.frame_rate_hz": 500}, base="demo"), np.random.default_rng(1)
    batch, kept = simulate(scenario, 1500), np.exp(-2e-3 / memory_s) if memory_s else 0
    shape = batch.paths.gain.shape
    slips = np.cumsum(
        (random.random(shape) < slips_per_s / 500) * random.choice([-2 * np.pi, 2 * np.pi], shape), axis=0
    )
    rough = lfilter([0.35 * np.sqrt(1 - kept**2)], [1, -kept], random.normal(size=shape), axis=0)
    gain = batch.paths.gain * np.exp(1j * (rough + gaussian_filter1d(slips, 8, axis=0)))
    first, signals = Synthesiser(Geometry(scenario), np.ones((2, 32))).frames(batch.paths.delay_s * 1e8, gain)
    signals = signals[..., -first : scenario.frame_samples - first]
    batch = batch._replace(samples=list(signals + 10**-4.5 * noise(random, *signals.shape)))
    ours, plain = (
        solve_tracks(Receiver(scenario_with(each, base=scenario)), batch, skip=500) for each in ({}, NO_PHASE)
    )
    assert ours.coverage > 0.85
    assert np.median(ours.error_m) < (1.05 if slips_per_s else 0.6) * np.median(plain.error_m)


@pytest.mark.parametrize(
    ("place", "most_m"), [({"area.user_height_m": 1}, 0.03), (IN_A_ROOM, 0.2)], ids=["open", "room"]
)
def test_heights_are_published_and_follow_someone_who_climbs(place, most_m):
    climb = {"area.user_height_sd_m": 0.5, "simulation.user_height_sd_m": 0, "user.1.fault.climb_m": 0.8}
    scenario = scenario_with(place, climb, {"simulation.faults_from_s": 2}, base="demo")
    tracks = [fix.track for fix in Receiver(scenario).process_many(simulate(scenario, 5000).samples)[-1].users]
    error_m, var_m2 = np.array([(track.z_m, track.z_var_m2) for track in tracks]).T - [[1.8, 1, 1, 1], [0] * 4]
    assert np.median(np.abs(error_m)) < most_m
    assert abs(error_m[0]) < 2 * most_m
    assert np.all(error_m**2 < 9 * var_m2)


def test_tall_users_are_not_placed_too_low():
    sent = scenario_with(IN_A_ROOM, BOBBING, {"area.user_height_m": 1.9}, base="demo")
    receiver = Receiver(scenario_with({"area.user_height_m": 1, "area.user_height_sd_m": 0.5}, base=sent))
    tracks = [fix.track for fix in receiver.process_many(simulate(sent, 3000).samples)[-1].users]
    assert np.mean([(track.z_m - 1.9) ** 2 / track.z_var_m2 for track in tracks]) < 3.841


def test_heights_that_each_fix_measures_average_out_without_the_carrier():
    walk = scenario_with(BOBBING, HEIGHTS, NO_PHASE, base="demo")
    tracks = solve_tracks(Receiver(walk), simulate(walk, 1000), skip=500)
    assert (tracks.coverage > 0.9, np.median(tracks.spread_m) < 3 * np.median(tracks.error_m)) == (True, True)


def test_a_height_that_each_fix_measures_takes_the_bobbing_with_it():
    walk = scenario_with(NO_PHASE, base=random_site(5086))
    tracks = solve_tracks(Receiver(walk), simulate(walk, 300), skip=200)
    assert (tracks.coverage > 0.9, np.median(tracks.spread_m) < 2 * np.median(tracks.error_m)) == (True, True)


def test_an_error_that_lasts_is_not_counted_as_noise_too():
    loud = {"waveguide.survey_sd_m": 0.03, "simulation.tx_power_dbm": 20, "radio.frame_rate_hz": 25}
    walk = scenario_with(NO_PHASE, loud, base="demo")
    fixes = Receiver(walk).process_many(simulate(walk, 60).samples)[-1].users
    assert 1 < np.median([sum(fix.track.cov_m2[::2]) / sum(fix.cov_m2[::2]) for fix in fixes]) < 1.4


def test_a_height_is_not_taken_for_its_image_above_the_antennas():
    scenario = scenario_with(
        {"area.user_height_m": 2.2, "area.user_height_sd_m": 0.5, "simulation.user_height_sd_m": 0}
    )
    estimates = Receiver(scenario).process_many(simulate(scenario, 300).samples)
    assert max(fix.track.z_m for estimate in estimates for fix in estimate.users) <= 3


def test_loud_walkers_fixes_allow_for_their_bobbing():
    scenario = scenario_with(BOBBING, WALK, {"simulation.tx_power_dbm": 22}, base="demo")
    outcomes = solve_all(Receiver(scenario), simulate(scenario, 300), skip=25)
    assert (outcomes.coverage > 0.9, outcomes.wild, oversize(outcomes.deviations) < 2) == (True, 0, True)


def test_a_walk_averages_the_echoes_out_of_the_track_from_delays():
    tracks = solve_tracks(
        Receiver(scenario := scenario_with(NO_PHASE, base="room")), simulate(scenario, 3000), skip=500
    )
    assert (0.9 < tracks.coverage < 0.995, np.median(tracks.spread_m) < 2.2 * np.median(tracks.error_m)) == (True, True)


def test_someone_who_walks_out_of_the_area_is_followed_and_the_fixes_are_doubted():
    leaver = {"id": "u1", "waypoints_m": [[2, -3], [2, -11.5]], "speed_m_s": 1.8, "stop_s": 3, "turn_s": 0.5}
    batch = simulate(scenario := scenario_with(IN_A_ROOM, {"user": [leaver]}, base="demo"), 6000)
    tracks = solve_tracks(Receiver(scenario), batch, skip=4000)
    assert (tracks.locked.all(), tracks.error_m.max() < 0.5) == (True, True)
    assert solve_all(Receiver(scenario), batch, skip=4000).wild < 0.01
