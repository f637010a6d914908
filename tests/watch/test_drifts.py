"""Trouble that grows too slowly, or stays too small, to be a step."""

import numpy as np
import pytest

from rx_pipeline import Receiver
from tests.helpers import (
    BOBBING,
    IN_A_ROOM,
    NO_PHASE,
    SLOW_AND_WIDE,
    THREE,
    aliased,
    scenario_with,
    simulate,
    solve_tracks,
)
from tests.random_sites import random_site
from tests.tags import with_new_routes
from tests.trouble import NARROW, run


def drifted(scenario, frames, late):
    """The receiver, after its last waveguide's delay has grown steadily to so many samples."""
    samples = np.array(simulate(scenario, frames).samples)
    samples[:, -1] = aliased(samples[:, -1], np.linspace(0, late, frames)[:, None])
    (receiver := Receiver(scenario)).process_many(samples)
    return receiver


def test_a_drift_in_a_room_widens_the_ellipses_before_it_is_sure():
    drift = {"waveguide.1.fault.drift_s_per_s": 3e-10, "radio.frame_rate_hz": 200}
    _, status, fixes, tracks = run(IN_A_ROOM, drift, frames=1400)
    assert (np.mean((status == "ok") & (fixes > 25)) < 0.01, np.mean(tracks > 25) < 0.05) == (True, True)


def test_a_users_lateness_that_is_too_small_for_a_step_widens_its_track():
    late = {"user.1.fault.late_s": 6e-10, "simulation.faults_from_s": 2}
    scenario = scenario_with(late, base=random_site(9049))
    assert solve_tracks(Receiver(scenario), simulate(scenario, 600), skip=200).coverage > 0.88


@pytest.mark.parametrize(
    ("site", "key", "s_per_s"),
    [
        ({}, "waveguide.1", 3e-10),
        ({"receiver.clock": "free"}, "waveguide.2", -1.5e-10),
        ({"waveguide.survey_sd_m": 0.02}, "waveguide.1", -2e-10),
        (IN_A_ROOM, "waveguide.2", 1e-9),
        (IN_A_ROOM, "waveguide", 5e-10),
        (IN_A_ROOM | NARROW, "waveguide.1", 2e-9),
    ],
    ids=["open", "free clocks", "a rough survey", "room", "all waveguides", "the carrier starts anew"],
)
def test_a_drift_is_not_outvoted_by_the_seconds_before_it(site, key, s_per_s):
    drift = {f"{key}.fault.drift_s_per_s": s_per_s, "simulation.faults_from_s": 3, "radio.frame_rate_hz": 200}
    _, status, fixes, tracks = run(site, drift, frames=1400)
    assert max(np.mean(((status == "ok") & (fixes > 25))[600:]), np.mean(tracks[600:] > 25)) < 0.03


def test_a_drift_that_has_grown_large_does_not_pass_for_a_room():
    drift = {"waveguide.1.fault.drift_s_per_s": 1e-9, "radio.frame_rate_hz": 1000}
    *_, tracks = run(drift, frames=7000)
    assert np.mean(tracks[3000:] > 25) < 0.01


def test_a_delay_that_drifts_widens_the_tracks():
    findings, _, _, tracks = run({"waveguide.1.fault.drift_s_per_s": 3e-10, "radio.frame_rate_hz": 1000}, frames=3000)
    assert (findings[0].kind, findings[0].waveguides) == ("delay-offset", [1])
    assert np.mean(tracks[1000:] > 25) < 0.05


def test_fixes_that_lean_off_the_carrier_are_widened_before_a_drift_is_found():
    _, status, fixes, _ = run({"waveguide.2.fault.drift_s_per_s": 1.5e-10, "radio.frame_rate_hz": 1000}, frames=2500)
    assert np.mean(((status == "ok") & (fixes > 25))[1000:]) < 0.02


def test_a_far_drift_is_not_taken_for_a_room():
    findings, *_ = run({"waveguide.2.fault.drift_s_per_s": 8e-10, "radio.frame_rate_hz": 1000}, frames=8000)
    assert [finding.kind for finding in findings] == ["site-mismatch"]


def test_signs_of_a_fault_that_is_too_small_to_name_widen_the_tracks():
    findings, _, _, tracks = run(IN_A_ROOM, {"waveguide.2.fault.delay_s": 1e-9}, frames=1250)
    assert (findings, np.mean(tracks[750:] > 25) < 0.15) == ([], True)


def test_an_offset_that_is_no_fault_still_widens_the_fixes_of_very_loud_users():
    findings, _, fixes, _ = run({"waveguide.1.fault.delay_s": 1.7e-11, "simulation.tx_power_dbm": 35}, frames=1000)
    assert (findings, np.mean(fixes[750:] > 25) < 0.01) == ([], True)


def test_what_loud_walkers_show_of_a_rough_survey_is_no_drift():
    scenario = scenario_with(NO_PHASE, base=random_site(8045))
    tracks = solve_tracks(Receiver(scenario), simulate(scenario, 100), skip=50)
    assert (tracks.coverage > 0.9, np.median(tracks.spread_m) < 3 * np.median(tracks.error_m)) == (True, True)


def test_a_reset_leaves_no_lean_behind():
    scenario = scenario_with({"waveguide.2.fault.drift_s_per_s": 2e-10}, base="demo")
    used, samples = Receiver(scenario), simulate(scenario, 700).samples
    used.process_many(samples)
    used.reset()
    ours, fresh = ([fix.cov_m2 for fix in each.process(samples[0]).users] for each in (used, Receiver(scenario)))
    np.testing.assert_allclose(ours, fresh, rtol=0.05, atol=1e-6)


@pytest.mark.parametrize("seed", [1, 4])
def test_a_waveguide_that_drifts_is_no_users_step(seed):
    scenario = scenario_with({"user.bob_m": 0.02, "simulation.seed": seed}, base="demo")
    receiver = drifted(scenario, 4000, -0.12)
    assert [finding.users for finding in receiver.findings()] == [()]


def test_a_growing_fault_is_not_outvoted_by_the_time_before_it():
    _, status, fixes, tracks = run(IN_A_ROOM, NARROW, {"waveguide.2.fault.drift_s_per_s": 1.5e-9}, frames=5000)
    assert max(np.mean((status == "ok") & (fixes > 25)), np.mean(tracks > 25)) < 0.04


@pytest.mark.parametrize(("seed", "late"), [(4, 0.5), (2, -0.8), (6, -0.8)])
def test_a_drift_in_a_room_is_no_step_of_a_user_or_of_any_waveguide(seed, late):
    scenario = with_new_routes(scenario_with(IN_A_ROOM, THREE, SLOW_AND_WIDE, base="demo"), seed)
    (finding,) = drifted(scenario, 400, late).findings()
    assert (finding.kind, finding.waveguides, "slipped" in finding.text) == ("delay-offset", [3], False)


@pytest.mark.parametrize(("seed", "late_s"), [(0, 2.2e-10), (2, 1.5e-10), (3, -1.5e-10)])
def test_a_user_who_is_slightly_late_is_blamed_before_the_site_is(seed, late_s):
    late = {f"user.{1 + seed % 3}.fault.late_s": late_s, "simulation.faults_from_s": 3, "radio.frame_rate_hz": 200}
    scenario = with_new_routes(scenario_with(BOBBING, late, {"simulation.survey_sd_m": 0.003}, base="demo"), seed)
    status = np.array((receiver := Receiver(scenario)).process_many(simulate(scenario, 1600).samples).status)
    assert [(finding.kind, finding.users) for finding in receiver.findings()] == [("clock", (f"u{1 + seed % 3}",))]
    assert np.mean(np.delete(status, seed % 3, axis=1) == "ok") > 0.99
