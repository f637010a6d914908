"""Sudden trouble that is no step."""

import numpy as np
import pytest

from rx_pipeline import Receiver
from rx_pipeline.jit.lanes import from_rows
from rx_pipeline.watch.jumps import FADE_S, SUDDEN
from rx_pipeline.watch.support import LEAST_UNLIKE
from tests.helpers import IN_A_ROOM, scenario_with, simulate, solve_all
from tests.random_sites import random_site
from tests.sounder import frequencies_hz, sound
from tests.trouble import BEFORE, kinds, run

SLOW = {"radio.frame_rate_hz": 25, "simulation.faults_from_s": 2}
LOUD = {"simulation.tx_power_dbm": 20}
PLACES_M = np.array([[-5, 3], [4, -2], [1, 6]])


def swapped(site):
    return {"simulation.cable_order": [2, 1, 3, 4][: len(site.waveguides)]}


def plain_change(before, after):
    """The second largest of each user's waveguides, at its best shift. Each is (users, waveguides, subcarriers)."""
    profiles = np.abs(np.fft.ifft([before, after], 8 * before.shape[2]))
    profiles -= profiles.mean(axis=3, keepdims=True)
    old, new = np.fft.fft(profiles / np.linalg.norm(profiles, axis=3, keepdims=True))
    return np.sort(1 - np.fft.ifft(new * old.conj()).real.max(axis=2) ** 2, axis=1)[:, -2]


def test_a_change_is_sudden_if_plain_profiles_show_it_large_enough():
    changes, found = [], []
    for leak_db in range(-20, 0, 2):
        scenario = standing(PLACES_M, LOUD, {"waveguide.fault.leak_db": leak_db, "simulation.faults_from_s": 0.4})
        back, channels = (receiver := Receiver(scenario)).frames.back, []
        for samples in simulate(scenario, 12).samples:
            receiver.process(samples)
            channels.append(from_rows(back.latest.message, back.latest.setup.subcarriers).copy())
        changes.extend(plain_change(*channels[9:11]) / (SUDDEN * LEAST_UNLIKE * np.exp((1 / 25 / FADE_S) ** 2)))
        found.extend(back.watcher.jumps.sudden_s > 0)
    changes, found = np.array(changes), np.array(found)
    assert changes[found].min() > 0.9 and changes[~found].max() < 1.3


@pytest.mark.parametrize(("seed", "rate_hz", "leak_db"), [(9044, 25, None), (9035, 100, -12.3)])
def test_those_who_stand_in_a_room_are_doubted_for_as_long_as_they_misfit(seed, rate_hz, leak_db):
    site = random_site(seed)
    fault = {"waveguide.fault.leak_db": leak_db} if leak_db else swapped(site)
    scenario = scenario_with(SLOW, fault, {"radio.frame_rate_hz": rate_hz}, base=site)
    outcomes = solve_all(receiver := Receiver(scenario), simulate(scenario, 9 * rate_hz), skip=2 * rate_hz + 2)
    assert (outcomes.ok.any(), receiver.findings()[0].began_s) == (False, pytest.approx(2, abs=0.3))


def standing(places_m, *changes):
    users = [{"id": f"u{number}", "position_m": place_m} for number, place_m in enumerate(places_m.tolist())]
    return scenario_with(IN_A_ROOM, SLOW, {"user": users}, *changes, base="demo")


def test_a_change_shows_though_users_take_turns_and_their_timing_jumps():
    scenario = standing(PLACES_M, {"receiver.clock": "free", "radio.frame_rate_hz": 50})
    sounded, receiver = sound(scenario, frequencies_hz(scenario, 32), 180, jitter_s=2e-8), Receiver(scenario)
    sounded.h[150:] += 0.7 * sounded.h[150:, ::-1]
    sounded.solve(receiver)
    assert receiver.findings()[0].began_s == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize(("moved", "rate_hz"), [(1, 25), (3, 2)], ids=["one at once", "all between slow soundings"])
def test_users_who_are_put_down_elsewhere_are_no_trouble(moved, rate_hz):
    slow, shifted_m = {"radio.frame_rate_hz": rate_hz}, PLACES_M + 0.1 * (np.arange(3) < moved)[:, None]
    receiver = Receiver(standing(PLACES_M, slow))
    for places_m, frames in (PLACES_M, 40), (shifted_m, 4):
        receiver.process_many(simulate(standing(places_m, slow), frames).samples)
    assert kinds(receiver) == []


def test_users_who_all_set_off_at_once_are_no_trouble():
    walkers = [
        {"id": f"u{n}", "waypoints_m": [at_m, [0, 0]], "speed_m_s": 1} for n, at_m in enumerate(PLACES_M.tolist())
    ]
    receiver = Receiver(standing(PLACES_M))
    for scenario, frames in (standing(PLACES_M), 40), (standing(PLACES_M, {"user": walkers}), 6):
        receiver.process_many(simulate(scenario, frames).samples)
    assert kinds(receiver) == []


@pytest.mark.parametrize("seed", [5035, 5055])
def test_shadows_that_fall_on_all_within_three_soundings_are_no_trouble(seed):
    shadows = {"simulation.shadowed_antennas": 3, "simulation.shadow_db": 20, "simulation.shadow_s": 0.6}
    receiver = Receiver(scenario := scenario_with(SLOW, shadows, base=random_site(seed)))
    receiver.process_many(simulate(scenario, 100).samples)
    assert kinds(receiver) == []


@pytest.mark.parametrize("seed", [5013, 5015])
def test_a_stale_start_in_a_room_is_no_trouble(seed):
    receiver = Receiver(scenario := scenario_with({"radio.frame_rate_hz": 50}, base=random_site(seed)))
    samples = simulate(scenario, 150).samples
    receiver.process_many([*samples[-25:], *samples[25:]])
    assert kinds(receiver) == []


def test_frames_that_are_lost_without_notice_are_no_trouble():
    receiver = Receiver(scenario := scenario_with({"radio.frame_rate_hz": 100}, base=random_site(5003)))
    receiver.process_many(np.delete(simulate(scenario, 130).samples, np.s_[100:120], axis=0))
    assert kinds(receiver) == []


def test_subcarriers_that_are_left_out_change_no_shape():
    scenario = standing(PLACES_M, {"simulation.interferer": {"power_dbm": -55, "band_hz": [1e7, 3e7]}})
    (receiver := Receiver(scenario)).process_many(simulate(scenario, 70).samples)
    assert kinds(receiver) == ["interference"]


def test_a_lone_users_jump_that_no_step_explains_is_not_outvoted_by_the_room():
    swapped = {"simulation.cable_order": [2, 1, 3], "simulation.faults_from_s": 1}
    scenario = scenario_with(swapped, base=random_site(9084))
    outcomes = solve_all(receiver := Receiver(scenario), simulate(scenario, 400), skip=200)
    assert (outcomes.wild, [each.kind for each in receiver.findings()]) == (0, ["site-mismatch"])


def test_a_lone_runners_corners_are_no_jump():
    runner = {"id": "a", "waypoints_m": [[-6, -6], [6, -6], [6, 6]], "speed_m_s": 5}
    receiver = Receiver(scenario := scenario_with({"user": [runner], "radio.frame_rate_hz": 10}, base="demo"))
    statuses = np.array(receiver.process_many(simulate(scenario, 32).samples).status)
    assert (np.sum(statuses == "degraded") >= 3, receiver.findings()) == (True, [])


def test_a_misfit_is_named_though_one_user_stands_alone():
    slip = {"waveguide.2.fault.delay_s": -2e-8, "simulation.faults_from_s": 3, "radio.frame_rate_hz": 50}
    receiver = Receiver(scenario := scenario_with(slip, base=random_site(9106)))
    receiver.process_many(simulate(scenario, 450).samples)
    assert [finding.began_s for finding in receiver.findings()] == [pytest.approx(3, abs=1)]


def test_a_sudden_misfit_is_never_blamed_on_a_room():
    findings, *_ = run({"simulation.cable_order": [2, 1]}, frames=BEFORE + 15)
    assert [finding.kind for finding in findings] == ["site-mismatch"]
