"""Sudden trouble that is no step."""

import numpy as np
import pytest

from rx_pipeline import Receiver
from rx_pipeline.jit.lanes import from_rows
from rx_pipeline.watch.jumps import KEPT
from rx_pipeline.watch.support import LEAST_UNLIKE
from tests.helpers import IN_A_ROOM, scenario_with, simulate, solve_all
from tests.random_sites import random_site
from tests.sounder import frequencies_hz, sound

SLOW = {"radio.frame_rate_hz": 25, "simulation.faults_from_s": 2}
PLACES_M = np.array([[-5, 3], [4, -2], [1, 6]])


def swapped(site):
    return {"simulation.cable_order": [2, 1, 3, 4][: len(site.waveguides)]}


def kinds(receiver):
    return [finding.kind for finding in receiver.findings()]


def plain_suddenness(channels):
    """Of the last change but one, for each user. `channels` is (soundings, users, waveguides, subcarriers)."""
    profiles = np.abs(np.fft.ifft(channels, 8 * channels.shape[3]))
    profiles -= profiles.mean(axis=3, keepdims=True)
    spectra = np.fft.fft(profiles / np.linalg.norm(profiles, axis=3, keepdims=True))
    *earlier, last, then = np.maximum(
        1 - np.fft.ifft(spectra[1:] * spectra[:-1].conj()).real.max(axis=3) ** 2, LEAST_UNLIKE
    )
    largest = np.max([change * KEPT**age for age, change in enumerate(reversed(earlier))], axis=0)
    return np.sort(np.log(last / np.maximum(largest, then)), axis=1)[:, -2]


def test_suddenness_is_that_of_plain_profiles():
    scenario = scenario_with(SLOW, swapped(site := random_site(9044)), base=site)
    back, channels, found = (receiver := Receiver(scenario)).frames.back, [], []
    for samples in simulate(scenario, 54).samples:
        receiver.process(samples)
        channels.append(from_rows(back.latest.message, back.latest.setup.subcarriers).copy())
        found.append(back.watcher.jumps.sudden.copy())
    plain = [plain_suddenness(np.array(channels[:count])) for count in range(50, 55)]
    np.testing.assert_allclose(found[49:], plain, atol=0.15)
    assert np.max(plain) > 2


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
    scenario = standing(PLACES_M, {"receiver.clock": "free"})
    sounded, receiver = sound(scenario, frequencies_hz(scenario, 32), 180, jitter_s=2e-8), Receiver(scenario)
    sounded.h[150:] += 0.4 * sounded.h[150:, ::-1]
    sounded.solve(receiver)
    assert receiver.findings()[0].began_s == pytest.approx(2, abs=0.2)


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
