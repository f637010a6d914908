"""Steps in delay or timing, and another transmitter, that begin while the receiver runs."""

import numpy as np
import pytest

from rx_pipeline import Receiver
from rx_pipeline.front.counts import Counts
from sim_source import simulate as simulate_stream
from tests.helpers import (
    IN_A_LOW_ROOM,
    IN_A_ROOM,
    SHADOWS,
    SLOW_AND_WIDE,
    THIRD,
    THREE,
    aliased,
    scenario_with,
    simulate,
    solve_all,
)
from tests.homes import home
from tests.random_sites import random_site, struck_site
from tests.sites import FREE
from tests.tags import OPEN, tag_site, with_new_routes
from tests.trouble import BEFORE, FROM_S, NARROW, PLACES, run

SLOW_AND_ECHOING = IN_A_ROOM | {"radio.frame_rate_hz": 50, "simulation.room.reflection": 0.55}


def samples_in(finding):
    return float(finding.text.split("(")[1].split()[0])


@pytest.mark.parametrize(
    ("changes", "guide", "step_s"),
    [({}, 1, 1e-9), (IN_A_ROOM, 2, -1e-8), (IN_A_ROOM, 1, 6e-9), (IN_A_ROOM | FREE, 2, 1e-8)],
)
def test_a_slip_is_named_with_its_size_and_time(changes, guide, step_s):
    findings, status, fixes, tracks = run(changes, {f"waveguide.{guide}.fault.delay_s": step_s})
    assert (findings[0].kind, findings[0].began_s) == ("delay-offset", pytest.approx(FROM_S, abs=0.02))
    assert abs(float(findings[0].text.split("comes ")[1].split()[0]) / abs(step_s * 1e9) - 1) < 0.25
    assert "receiver.clock" in changes or findings[0].waveguides == [guide]  # else one is as good as the other
    assert np.mean((status == "ok") & (fixes > 25)) < 0.003
    assert np.mean(tracks > 25) < 0.01


@PLACES
def test_a_slip_that_is_undone_is_forgotten(place):
    findings, status, *_ = run(
        place, {"waveguide.2.fault.delay_s": 1e-8, "simulation.faults_until_s": 1.5}, frames=2000
    )
    assert (findings, np.mean(status[-80:] == "ok") > 0.95) == ([], True)


@PLACES
def test_a_late_user_is_degraded_alone(place):
    (finding,), status, fixes, tracks = run(place, {"user.3.fault.late_s": 5e-9})
    assert (finding.kind, finding.users, finding.began_s) == ("clock", ("u3",), pytest.approx(FROM_S, abs=0.02))
    np.testing.assert_allclose(np.mean(status[BEFORE:] == "ok", axis=0), [1, 1, 0, 1], atol=0.05)
    assert max(np.mean((status == "ok") & (fixes > 25)), np.mean(tracks > 25)) < 0.005


@PLACES
def test_subcarriers_that_another_covers_are_left_out(place):
    other = {"power_dbm": -55, "band_hz": [-3e7, -1e7], "share": 0.5}
    (finding,), status, fixes, _ = run(place, {"simulation.interferer": other})
    assert (finding.kind, "MHz from the carrier" in finding.text) == ("interference", True)
    assert np.mean(status[BEFORE:] == "ok") > 0.9
    assert np.mean(fixes[BEFORE:] < 5.991) > 0.88


@pytest.mark.parametrize(
    ("fault", "kind"),
    [
        ({"waveguide.2.fault.delay_s": 2e-8}, "delay-offset"),
        ({"simulation.interferer": {"power_dbm": -72, "band_hz": [2e6, 7e6]}}, "interference"),
    ],
)
def test_the_same_holds_for_tags(fault, kind):
    scenario = tag_site(OPEN, fault, {"simulation.faults_from_s": 0.12})
    receiver, sent = Receiver(scenario), simulate_stream(scenario, 40)
    stream = receiver.open_stream(Counts(), 0.0)
    stream.queue.push(0, sent.samples, 0)
    stream.queue.finished = True
    fixes = sum(np.sum(np.array(outcome.result.status) != "absent") for outcome in iter(stream.next, None))
    assert (receiver.findings()[0].kind, fixes > 0.9 * len(sent.user)) == (kind, True)


def test_a_users_small_step_is_found_though_its_fixes_hardly_stray():
    early = {"user.4.fault.late_s": -3.5e-9, "radio.frame_rate_hz": 1000, "simulation.room.reflection": 0.45}
    (finding,), *_ = run(IN_A_ROOM, early, frames=1050)
    assert (finding.kind, finding.users, finding.began_s) == ("clock", ("u4",), pytest.approx(FROM_S, abs=0.002))


def test_a_fade_in_a_narrow_band_is_no_step():
    narrow = {"radio.carrier_hz": 5.8e9, "radio.sample_rate_hz": 5e7, "radio.frame_rate_hz": 1000}
    findings, *_ = run(IN_A_ROOM, narrow, SHADOWS, {"simulation.room.reflection": 0.55}, frames=2000)
    assert findings == []


def test_two_slips_both_count():
    slips = {"waveguide.1.fault.delay_s": 1e-8, "waveguide.2.fault.delay_s": -1e-8}
    scenario = scenario_with(IN_A_ROOM, {"radio.frame_rate_hz": 250}, base="demo")
    stages = [{}, dict(list(slips.items())[:1]), slips]
    receiver, batches = Receiver(scenario), [simulate(scenario_with(each, base=scenario), 300) for each in stages]
    receiver.process_many([samples for at, batch in enumerate(batches) for samples in batch.samples[100 * at :][:100]])
    np.testing.assert_allclose(receiver.frames.back.watcher.findings.delay_error, [1] * 3 + [-1] * 3, atol=0.2)


@pytest.mark.parametrize("seed", range(3))
def test_a_late_waveguide_that_the_fixes_take_for_an_echo_is_found_in_a_slow_stream(seed):
    slip = {"waveguide": [*THREE["waveguide"][:2], THIRD | {"fault": {"delay_s": 2e-8}}]}
    (finding,), *_ = run(IN_A_ROOM, slip, {"radio.frame_rate_hz": 25, "simulation.seed": seed}, frames=50)
    assert (finding.kind, finding.waveguides) == ("delay-offset", [3])
    assert finding.began_s == pytest.approx(FROM_S, abs=0.1)


def test_a_slip_by_a_tenth_of_a_sample_is_found_in_a_room_and_keeps_a_stated_error():
    slip = {"waveguide.2.fault.delay_s": 1e-9, "radio.frame_rate_hz": 1000}
    (finding,), _, fixes, tracks = run(IN_A_ROOM, slip, frames=1500)
    assert (finding.kind, finding.waveguides, np.mean(tracks[1000:] > 25) < 0.01) == ("delay-offset", [2], True)
    assert np.median(fixes[1100:]) > 0.02  # the whole area as its error would leave a tenth of this


@pytest.mark.parametrize("seed", [100, 101, 104])
def test_a_walk_behind_walls_is_no_step(seed):
    scenario, sounded = home(seed, 220, cabled=seed % 2, walking=True)
    sounded.solve(receiver := Receiver(scenario))
    assert receiver.findings() == []


def test_a_user_who_is_too_late_for_a_step_to_be_measured_is_still_named():
    (finding,), status, *_ = run(FREE, {"user.1.fault.late_s": 6e-8})
    assert (finding.kind, finding.users, FROM_S <= finding.began_s < FROM_S + 0.5) == ("site-mismatch", ("u1",), True)
    np.testing.assert_allclose(np.mean(status[BEFORE:] == "ok", axis=0), [0, 1, 1, 1], atol=0.02)


def test_a_user_who_misfits_without_a_step_is_still_named():
    (finding,), status, *_ = run({"user.2.fault.late_s": 2e-8, "simulation.faults_from_s": 0})
    assert (finding.kind, finding.users) == ("site-mismatch", ("u2",))
    np.testing.assert_allclose(np.mean(status[BEFORE:] == "ok", axis=0), [1, 0, 1, 1], atol=0.02)


@pytest.mark.parametrize(
    ("changes", "kind"),
    [
        (IN_A_ROOM | {"waveguide.1.fault.delay_s": 6e-8, "simulation.seed": 0}, "delay-offset"),
        ({"user.2.fault.late_s": 5e-8, "area.user_height_sd_m": 0.2, "simulation.seed": 13}, "clock"),
        ({"waveguide.2.fault.delay_s": -9e-8}, "delay-offset"),
    ],
)
def test_fixes_that_a_large_step_has_led_anywhere_do_not_refute_it(changes, kind):
    ((finding,), *_), samples = run(changes), abs(next(each for key, each in changes.items() if "fault" in key)) * 1e8
    assert (finding.kind, samples_in(finding)) == (kind, pytest.approx(samples, abs=0.1))


def test_a_size_that_fading_has_distorted_is_corrected():
    late = {"user.1.fault.late_s": 5e-9, "simulation.seed": 4, "radio.frame_rate_hz": 50}
    (finding,), *_ = run(IN_A_ROOM, late, frames=75)
    assert (finding.kind, samples_in(finding)) == ("clock", pytest.approx(0.5, abs=0.1))


@pytest.mark.parametrize("seed", [9100, 9105])
def test_a_lone_user_who_is_late_is_all_that_is_named(seed):
    site = random_site(seed)
    late = {"user.1.fault.late_s": 0.8 / site.radio.sample_rate_hz, "simulation.faults_from_s": 3}
    receiver = Receiver(scenario := scenario_with(late, {"radio.frame_rate_hz": 50}, base=site))
    receiver.process_many(simulate(scenario, 300).samples)
    assert [(finding.kind, finding.users) for finding in receiver.findings()] == [("clock", ("u0",))]


def test_one_odd_place_does_not_refute_a_step():
    late = {"user.2.fault.late_s": 2e-8, "simulation.faults_from_s": 2, "simulation.seed": 1}
    (finding,), *_ = run(IN_A_ROOM, SHADOWS, late, {"radio.frame_rate_hz": 25}, frames=100)
    assert (finding.kind, finding.users) == ("clock", ("u2",))


@pytest.mark.parametrize(("place", "late_s"), [({}, 6e-9), (IN_A_ROOM, -2e-8)], ids=["open", "room"])
def test_a_step_of_all_waveguides_is_blamed_on_none_alone(place, late_s):
    (finding,), *_ = run(place, {"waveguide.fault.delay_s": late_s}, frames=300)
    assert (finding.kind, finding.waveguides) == ("delay-offset", [1, 2])


def test_a_step_that_is_undone_in_a_room_is_forgotten_though_nobody_walks():
    standing = [{"id": f"u{number}", "position_m": at} for number, at in enumerate([[2, -3.5], [-7, -7], [4.7, 6]])]
    standing[0]["fault"] = {"late_s": 5e-9}
    findings, status, *_ = run(IN_A_ROOM, {"user": standing, "simulation.faults_until_s": 1.5})
    assert (findings, set(status[BEFORE + 5 : 375, 0]), set(status[-80:, 0])) == ([], {"degraded"}, {"ok"})


def test_a_second_slip_of_the_same_size_counts_too():
    scenario = scenario_with(IN_A_ROOM, {"radio.frame_rate_hz": 250}, base="demo")
    receiver, steps = Receiver(scenario), []
    for slips in range(3):
        batch = simulate(scenario_with({"waveguide.2.fault.delay_s": -1e-8 * slips}, base=scenario), 300)
        receiver.process_many(batch.samples[100 * slips :][:100])
        steps.append(receiver.frames.back.watcher.findings.changes.step[1])
    np.testing.assert_allclose(steps, [0, -1, -2], atol=0.2)
    changes = receiver.frames.back.watcher.findings.changes
    assert (changes.began_s[1], changes.last_s) == pytest.approx((0.4, 0.8), abs=0.02)


@pytest.mark.parametrize(
    ("changes", "key", "samples", "blamed"),
    [
        ({}, "waveguide.2.fault.delay_s", -1, ("delay-offset", [2], ())),
        ({"simulation.tx_power_dbm": 25}, "waveguide.1.fault.delay_s", 2, ("delay-offset", [1], ())),
        (FREE | THREE, "waveguide.2.fault.delay_s", 3, ("delay-offset", [2], ())),
        ({"simulation.seed": 6}, "user.3.fault.late_s", 1, ("clock", [], ("u3",))),  # it misfits, and does not stray
        ({"area.user_height_sd_m": 0.2}, "user.3.fault.late_s", 2, ("clock", [], ("u3",))),
        ({"simulation.seed": 12}, "waveguide.fault.delay_s", -4, ("delay-offset", [1, 2], ())),
    ],
)
def test_a_step_of_whole_samples_is_measured_in_the_open(changes, key, samples, blamed):
    (finding,), _, _, tracks = run(changes, {key: samples * 1e-8}, frames=300)
    assert (finding.kind, finding.waveguides, finding.users) == blamed
    assert samples_in(finding) == pytest.approx(abs(samples), abs=0.05)
    assert np.mean(tracks[BEFORE:] > 25) < 0.02


@pytest.mark.parametrize(("seed", "guide", "late_s"), [(1, 2, -2.5e-9), (3, 2, 3.5e-9), (6, 1, -3.5e-9)])
def test_an_offset_that_was_there_from_the_start_is_no_slip(seed, guide, late_s):
    steady = {f"waveguide.{guide}.fault.delay_s": late_s, "simulation.faults_from_s": 0, "simulation.seed": seed}
    findings, *_ = run(IN_A_ROOM, SHADOWS, steady, {"radio.frame_rate_hz": 200}, frames=800)
    assert ["slipped" in finding.text for finding in findings] == [False]


def slipped(scenario, frames, first, late):
    """The receiver, after its last waveguide has become so many samples late from the `first` frame on."""
    samples = np.array(simulate(scenario, frames).samples)
    samples[first:, -1] = aliased(samples[:, -1].ravel(), late).reshape(frames, -1)[first:]
    (receiver := Receiver(scenario)).process_many(samples)
    return receiver


@pytest.mark.parametrize(("seed", "first"), [(21, 1550), (23, 1650)])
def test_a_spoilt_sounding_does_not_refute_a_slip(seed, first):
    three = [user.model_dump(exclude_defaults=True) for user in scenario_with(base="demo").users[:3]]
    scenario = scenario_with(IN_A_LOW_ROOM, NARROW, {"simulation.seed": seed, "user": three}, base="demo")
    (finding,) = slipped(scenario, first + 50, first, 0.4).findings()
    assert (finding.kind, finding.waveguides) == ("delay-offset", [2])


@pytest.mark.parametrize("seed", [1, 4])
def test_a_slip_breeds_no_others(seed):
    scenario = with_new_routes(scenario_with(IN_A_LOW_ROOM, THREE, SLOW_AND_WIDE, base="demo"), seed)
    (finding,) = slipped(scenario, 300, 150, 0.4).findings()
    assert (finding.waveguides, samples_in(finding)) == ([3], pytest.approx(0.4, abs=0.15))


@pytest.mark.parametrize(("seed", "from_s"), [(2, 2), (4, 3)])
def test_a_track_does_not_give_way_to_a_step_that_is_on_trial(seed, from_s):
    late = {"user.2.fault.late_s": 3e-9, "simulation.faults_from_s": from_s, "simulation.seed": seed}
    (finding,), *_ = run(SLOW_AND_ECHOING, late, frames=50 * from_s + 25)
    assert (finding.kind, finding.users) == ("clock", ("u2",))


def test_a_user_whose_soundings_no_room_explains_is_degraded_alone():
    late = {"user.1.fault.late_s": 6e-8, "simulation.faults_from_s": 0, "simulation.seed": 0}
    (finding,), status, *_ = run(SLOW_AND_ECHOING, late, frames=250)
    assert finding.users == ("u1",)
    np.testing.assert_allclose(np.mean(status[100:] == "ok", axis=0), [0, 1, 1, 1], atol=0.05)


def test_an_index_that_changes_in_the_open_is_no_slip():
    late = {"simulation.seed": 2, "simulation.faults_from_s": 2, "radio.frame_rate_hz": 200}
    (finding,), *_ = run({"waveguide.fault.index_error": 0.03}, late, frames=1200)
    assert finding.kind == "site-mismatch"


def named_after(seed, seconds, from_s=2.0):
    """Whether a site that is drawn at random has its step named, with about the right size."""
    scenario, kind, samples = struck_site(seed, from_s)
    receiver = Receiver(scenario)
    receiver.process_many(simulate(scenario, round((from_s + seconds) * scenario.radio.frame_rate_hz)).samples)
    steps = [(each.kind, samples_in(each)) for each in receiver.findings() if each.began_s and "samples" in each.text]
    return steps == [(kind, pytest.approx(samples, abs=0.15))]


@pytest.mark.parametrize(("seed", "from_s"), [(5087, 2), (5228, 2), (5258, 2), (5045, 1)])
def test_a_step_that_echoes_could_explain_is_proven_by_the_whole_profile(seed, from_s):
    assert named_after(seed, 0.4, from_s)


@pytest.mark.parametrize("seed", [5160, 5202])
def test_a_step_is_counted_once(seed):
    assert named_after(seed, 0.3)


@pytest.mark.parametrize("seed", [5099, 5208])
def test_a_step_stands_though_the_first_fixes_after_it_fit(seed):
    assert named_after(seed, 1.0)


def test_where_pilots_overlap_the_others_do_not_take_up_a_late_users_error():
    scenario, *_ = struck_site(5019, from_s=0.2)
    outcomes = solve_all(Receiver(scenario), simulate(scenario, 200), skip=100)
    assert (outcomes.ok.mean(), outcomes.wild) == (pytest.approx(5 / 6, abs=0.02), pytest.approx(0, abs=0.01))


def test_a_trial_that_drags_on_leaves_no_fix_without_a_track():
    scenario, *_ = struck_site(6055)
    estimates = Receiver(scenario).process_many(simulate(scenario, 100).samples)
    assert all(fix.track for estimate in estimates for fix in estimate.users if fix.status != "absent")


@pytest.mark.parametrize(("samples", "kinds"), [(0, []), (0.15, ["delay-offset"])], ids=["false", "true"])
def test_a_step_too_small_for_a_few_seconds_to_judge_is_judged_by_more(samples, kinds):
    fault = {"radio.frame_rate_hz": 10, "waveguide.1.fault.delay_s": samples * 1e-8}
    receiver = Receiver(scenario := scenario_with(IN_A_ROOM, fault, base="demo"))
    changes = receiver.frames.back.watcher.findings.changes
    changes.step[0], changes.last_s = 0.15, 0
    receiver.process_many(simulate(scenario, 300).samples)
    assert [each.kind for each in receiver.findings()] == kinds
