"""The conditions: sites that do not fit are noticed, and sites that do are left in peace."""

import numpy as np
import pytest

from rx_pipeline import Receiver
from rx_pipeline.front.counts import Counts
from rx_pipeline.model.band import scenario_band
from rx_pipeline.watch.residuals import Residual, residual_in_the_open
from rx_pipeline.watch.unknowns import Unknowns
from sim_source import simulate as simulate_stream
from tests.helpers import (
    ANYWHERE,
    IN_A_ROOM,
    ROOM,
    THREE,
    WALK,
    observed,
    oversize,
    projection_residual,
    scenario_with,
    simulate,
    solve_all,
    users,
)
from tests.homes import home
from tests.phones import cell_site
from tests.random_sites import random_site
from tests.sites import FREE
from tests.tags import crowd, tag_site
from tests.trouble import kinds

FAULTS = {
    "skew": ({"waveguide.2.fault.delay_s": 5e-10}, "delay-offset"),
    "index": ({"waveguide.fault.index_error": 0.01}, "site-mismatch"),
    "survey": ({"simulation.survey_sd_m": 0.05}, "site-mismatch"),
    "heights": ({"simulation.user_height_sd_m": 0.5, "simulation.tx_power_dbm": 20}, "site-mismatch"),
    "low-pass": ({"waveguide.fault.lowpass_hz": 6e7}, "delay-offset"),
    "droop": ({"waveguide.1.fault.response_db": [-3, 0, -3]}, "frequency-response"),
    "crosstalk": ({"waveguide.fault.leak_db": -20}, "crosstalk"),
    "room": (ROOM | {"area.user_height_m": 1}, "echoes"),
    "skew in a room": (IN_A_ROOM | {"waveguide.2.fault.delay_s": 1e-8}, "delay-offset"),
    "swapped in a room": (IN_A_ROOM | FREE | {"simulation.cable_order": [2, 1]}, "site-mismatch"),
    "dead, with too few left": (FREE | {"waveguide.2.fault.dead": True}, "dead-waveguide"),
}


def walking(*changes):
    return scenario_with(WALK, *changes, base="demo")


def test_a_residual_gives_the_gradient_and_curvature_of_the_leftover_by_each_error():
    scenario = scenario_with({"pilots.sequence": "dft"})
    geometry, frame, channel = observed(scenario, spots_m := [[3, 1], [-2, 4], [5, -6], [0, 0]], 1e-12)
    frame.fixes.pose[0, :2], delays = spots_m[0], geometry.delay_samples(np.array(spots_m[0], float))
    atoms = scenario_band(scenario).steering(delays).reshape(2, 3, 32)
    frame.fixes.gain[0] = np.ravel([np.linalg.lstsq(atoms[g].T, channel[0, g])[0] for g in range(2)])
    frame.fixes.gain[0] *= np.exp(-2j * np.pi * frame.setup.centre * delays / 32)
    residual = Residual(frame.setup, log_response := Unknowns(geometry).log_response, thorough=True)
    residual_in_the_open(residual, frame, 0)

    def leftover(errors):
        moved, (response, leak) = (delays + errors[:6]).reshape(2, 3), np.split(errors[6:].reshape(2, -1), [-4], axis=1)
        undone = (
            channel[0] / np.exp(response @ log_response) - leak.copy().view(complex).sum(1)[:, None] * channel[0, ::-1]
        )
        parts = [projection_residual(scenario, undone[g], moved[g]) for g in range(2)]
        return np.concatenate(parts).view(float) / np.sqrt(1e-12 / 8 / 2)

    score, information = residual.equations.score, residual.equations.information
    slopes = np.array([leftover(step) - leftover(-step) for step in 1e-6 * np.eye(len(score))]) / 2e-6
    deviation = np.sqrt(information.diagonal())
    np.testing.assert_allclose(score / deviation, -slopes @ leftover(0 * score) / deviation, atol=0.1)
    np.testing.assert_allclose(information, slopes @ slopes.T, atol=0.01 * information.max())


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_and_no_fix_is_confidently_wrong(name):
    changes, kind = FAULTS[name]
    receiver = Receiver(scenario := walking(changes))
    outcomes = solve_all(receiver, simulate(scenario, 300), skip=150)
    assert kinds(receiver)[0] == kind
    assert not outcomes.ok.any()
    assert outcomes.coverage > 0.9
    # A fix with too few antennas is given the whole area, and a droop's shift cannot be stated.
    assert oversize(outcomes.deviations) < {
        "dead, with too few left": 50,
        "droop": 40,
        "crosstalk": 15,
        "survey": 10,
    }.get(name, 5)


@pytest.mark.parametrize("room", [{}, IN_A_ROOM], ids=["open", "room"])
def test_it_notices_a_fault_that_comes_and_recovers_when_it_goes(room):
    healthy, faulty = (simulate(walking(room, fault), 300) for fault in ({}, {"waveguide.1.fault.delay_s": 1e-8}))
    receiver = Receiver(walking(room))
    shares = [solve_all(receiver, batch, skip=250).ok.mean() for batch in (healthy, faulty, healthy)]
    assert (shares, kinds(receiver)) == (pytest.approx([1, 0, 1], abs=0.1), [])


@pytest.mark.parametrize(
    ("base", "changes"),
    [
        ("demo", {}),
        ("scheme2", {"simulation.survey_sd_m": 0.002, "simulation.random_phase": False}),
        ("scheme2", {"waveguide.survey_sd_m": 0.05, "area.user_height_sd_m": 0.3}),
        ("scheme2", ANYWHERE | {"simulation.tx_power_dbm": -12, "simulation.silent_users": 1}),
        ("scheme2", ANYWHERE | {"simulation.shadowed_antennas": 1, "waveguide.loss_per_m": 0.1}),
        ("scheme2", IN_A_ROOM),
        ("scheme2", IN_A_ROOM | users(position_m=[[2.05, -3.45], [-6.89, -7.25], [4.7, 6.19], [1.6, 3.44]])),
        ("scheme2", IN_A_ROOM | users(position_m=[[-6.89, -7.25]])),
        ("scheme2", IN_A_ROOM | users(position_m=[[-6.89, -7.25], [4.7, 6.19]])),
        ("demo", IN_A_ROOM | {"radio.frame_rate_hz": 200}),
    ],
)
def test_a_healthy_site_raises_no_alarm(base, changes):
    scenario = scenario_with(changes, base=base)
    assert kinds_ever(scenario, seconds=1200 / scenario.radio.frame_rate_hz) == set()


def kinds_ever(scenario, seconds):
    receiver, found = Receiver(scenario), set()
    for samples in np.array_split(simulate(scenario, round(seconds * scenario.radio.frame_rate_hz)).samples, 75):
        receiver.process_many(samples)
        found.update(kinds(receiver))
    return found


@pytest.mark.parametrize("seed", [201, 210, 236])
def test_antennas_that_are_millimetres_off_are_no_fault_however_loud_the_users_are(seed):
    assert kinds_ever(random_site(seed), seconds=3) == set()


@pytest.mark.parametrize("seed", [1273, 1293])
def test_an_echo_that_many_waveguides_share_is_no_step_of_a_user(seed):
    assert kinds_ever(random_site(seed), seconds=1.2) == set()


def test_what_such_antennas_do_to_one_loud_walkers_fixes_widens_them():
    outcomes = solve_all(Receiver(scenario := random_site(2093)), simulate(scenario, 150), skip=50)
    assert (outcomes.ok.mean() > 0.9, outcomes.wild < 0.02) == (True, True)


def test_what_a_survey_repeats_in_a_loud_standers_one_place_widens_its_fixes():
    scenario = scenario_with({"simulation.tx_power_dbm": 20}, base=random_site(9034))
    assert solve_all(Receiver(scenario), simulate(scenario, 600), skip=200).coverage > 0.93


def test_one_user_at_another_height_is_degraded_alone():
    heights = {"simulation.user_height_sd_m": 0.15}
    receiver = Receiver(scenario := scenario_with(heights, base=random_site(9016)))
    ok = solve_all(receiver, simulate(scenario, 150), skip=50).ok.mean(axis=0)
    assert (ok[0], ok[1:].min() > 0.8, [finding.users for finding in receiver.findings()]) == (0, True, [("u0",)])


def test_walls_that_hide_whole_waveguides_are_no_fault():
    scenario, sounded = home(9, 150, walking=False)
    sounded.solve(receiver := Receiver(scenario))
    assert receiver.findings() == []


def test_a_loud_walkers_bobbing_is_no_step():
    loud = {"simulation.tx_power_dbm": 30, "user.bob_m": 0.02, "radio.frame_rate_hz": 200}
    assert kinds_ever(walking(loud, THREE, {"area.user_height_m": -3}), seconds=4) == set()


def test_loud_walkers_bobbing_is_no_misfit_where_their_height_is_taken_for_known():
    loud = {"simulation.tx_power_dbm": 18, "radio.frame_rate_hz": 200}
    assert kinds_ever(scenario_with(loud, base=random_site(9077)), seconds=6) == set()


def test_a_stated_survey_does_not_hide_the_cause_of_a_misfit_from_loud_users():
    changes = {"waveguide.survey_sd_m": 0.01, "simulation.tx_power_dbm": 20, "waveguide.2.fault.delay_s": 1e-9}
    assert "delay-offset" in kinds_ever(scenario_with(changes), seconds=2)


def test_a_slip_that_four_standers_fixes_absorb_is_not_refuted_by_them():
    slip = {"waveguide.2.fault.delay_s": 1.09e-8, "simulation.faults_from_s": 2}
    receiver = Receiver(scenario := scenario_with(slip, base=random_site(4025)))
    receiver.process_many(simulate(scenario, 300).samples)
    assert kinds(receiver) == ["delay-offset"]


def test_frames_cut_at_the_wrong_start_stay_in_doubt_though_they_are_barely_heard():
    batch = simulate(scenario := walking(IN_A_ROOM), 400)
    early = np.split(np.roll(np.hstack(batch.samples), 152, axis=1), 400, axis=1)
    assert not solve_all(Receiver(scenario), batch._replace(samples=early), skip=100).ok.any()


def test_an_image_is_found_and_a_stated_one_is_removed():
    image = {"waveguide.1.fault.iq_image": [0.04, -0.03]}
    receiver = Receiver(scenario := walking(image))
    solve_all(receiver, simulate(scenario, 200))
    assert [(finding.kind, finding.waveguides) for finding in receiver.findings()] == [("iq-imbalance", [1])]
    receiver.reset()
    assert receiver.findings() == []


@pytest.mark.parametrize(("seed", "clock"), [(0, FREE), (2, {})], ids=["free", "shared"])
def test_a_steady_offset_that_the_fixes_absorb_is_found_on_a_walk_and_blamed_on_no_user(seed, clock):
    in_step = {"receiver": {"echoes": True}, "pilots.sequence": "dft", "simulation.full_scale_dbm": None}
    scenario = tag_site(in_step, crowd(5, seed), clock, {"waveguide.2.fault.delay_s": 1e-8, "simulation.seed": seed})
    receiver = Receiver(scenario)
    receiver.process_many(simulate(scenario, 1400).samples)
    assert [finding.kind in {"delay-offset", "site-mismatch"} for finding in receiver.findings()] == [True]


@pytest.mark.parametrize(("site", "seed"), [(cell_site, 7), (tag_site, 2)], ids=["phones", "tags"])
def test_a_first_few_odd_places_raise_no_alarm(site, seed):
    receiver = Receiver(scenario := site({"simulation.seed": seed}))
    stream = receiver.open_stream(Counts(), 0.0)
    stream.queue.push(0, simulate_stream(scenario, 50).samples, 0)
    assert {tuple(kinds(receiver)) for _ in iter(stream.next, None)} == {()}


def test_swapped_cables_are_not_taken_for_a_room():
    receiver = Receiver(scenario := walking({"simulation.cable_order": [2, 1], "radio.frame_rate_hz": 200}))
    looks = []
    for samples in np.split(np.array(simulate(scenario, 1200).samples), 30):
        receiver.process_many(samples)
        looks += kinds(receiver)
    assert looks.count("site-mismatch") >= 27


def test_misplaced_antennas_are_no_room_however_loud_the_users_are():
    changes = {"radio.frame_rate_hz": 100, "simulation.survey_sd_m": 0.03, "simulation.tx_power_dbm": 25}
    receiver = Receiver(scenario := scenario_with(changes, base="demo"))
    receiver.process_many(simulate(scenario, 300).samples)
    assert [finding.kind for finding in receiver.findings()] == ["site-mismatch"]
