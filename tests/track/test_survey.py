"""What antennas that are off their places do to the tracks, and to their ellipses."""

import numpy as np
import pytest

from rx_pipeline import Receiver
from rx_pipeline.locate.sensitivity import Sensitivity, find_dilution
from rx_pipeline.track import survey
from rx_pipeline.track.drift import Steadied
from rx_pipeline.track.state import HELD_SURVEY, PhaseFilters
from tests.helpers import BOBBING, HEIGHTS, IN_A_ROOM, NO_PHASE, oversize, scenario_with, simulate, solve_tracks
from tests.tags import with_new_routes


@pytest.mark.parametrize(("echoes", "seed"), [(False, 5), (False, 6), (True, 0), (True, 6)])
def test_an_unknown_height_magnifies_the_surveys_errors_and_is_no_fault(echoes, seed):
    site = {"simulation.survey_sd_m": 0.003, "simulation.seed": seed, "receiver.echoes": echoes}
    walk = scenario_with(BOBBING, HEIGHTS, site, base="demo")
    tracks = solve_tracks(receiver := Receiver(walk), simulate(walk, 4000), skip=2500)
    assert (tracks.coverage > 0.9, oversize(tracks.deviations) < 3, receiver.findings()) == (True, True, [])


def test_the_dilution_is_the_bound_for_ranges_that_the_survey_has_spoilt():
    scenario, dilution = scenario_with(HEIGHTS, base="demo"), np.zeros((4, 4))
    back = Receiver(scenario).frames.back
    find_dilution(Sensitivity(back.setup), back.setup, np.array([2.0, -3, 0, 0]), 0.01**2, dilution)
    rays = [2, -3, 1] - back.geometry.antenna_m
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    bound = np.linalg.inv(rays.T @ rays / 0.01**2 + np.diag([0, 0, 1 / 0.5**2]))
    np.testing.assert_allclose(0.01**2 * dilution[np.ix_([0, 1, 3], [0, 1, 3])], bound, rtol=1e-3)


@pytest.mark.parametrize(("survey_sd_m", "clock"), [(0.001, "shared"), (0.003, "free")])
def test_the_ellipse_allows_for_a_fine_survey_and_for_what_a_free_clock_makes_of_one(survey_sd_m, clock):
    site = BOBBING | {"simulation.survey_sd_m": survey_sd_m, "receiver.clock": clock}
    walks = (scenario_with(site, {"simulation.seed": seed}, base="demo") for seed in range(4))
    assert np.mean([solve_tracks(Receiver(walk), simulate(walk, 4000), skip=2500).coverage for walk in walks]) > 0.9


@pytest.mark.parametrize("phase", [{}, NO_PHASE], ids=["carrier", "delays"])
def test_the_usual_survey_widens_a_track_no_more_than_it_moves_it(phase):
    site = scenario_with(BOBBING, phase, {"simulation.survey_sd_m": 0.003}, base="demo")
    walks = (with_new_routes(site, seed) for seed in range(4))
    coverages = [solve_tracks(Receiver(walk), simulate(walk, 4000), skip=3000).coverage for walk in walks]
    assert 0.9 < np.mean(coverages) < 0.99


def test_a_stated_survey_is_believed_where_the_delays_cannot_show_it():
    walk = scenario_with(BOBBING, {"waveguide.survey_sd_m": 0.001, "simulation.survey_sd_m": 0}, base="demo")
    (receiver := Receiver(walk)).process_many(simulate(walk, 1500).samples)
    assert receiver.frames.back.watcher.findings.survey_var_m2 == pytest.approx(0.001**2)


@pytest.mark.parametrize("survey_sd_m", [0, 0.003])
def test_the_tracks_learn_how_far_the_antennas_are_off_in_the_open(survey_sd_m):
    learnt_m2, deviations = [], []
    for seed in range(3):
        walk = scenario_with(BOBBING, {"simulation.survey_sd_m": survey_sd_m, "simulation.seed": seed}, base="demo")
        deviations.append(solve_tracks(receiver := Receiver(walk), simulate(walk, 4000), skip=2500).deviations)
        learnt_m2.append(receiver.frames.back.watcher.findings.survey_var_m2)
    assert np.sqrt(np.mean(learnt_m2)) == pytest.approx(survey_sd_m, abs=0.0012)
    assert (np.mean(np.array(deviations) > 25) < 0.01, oversize(np.array(deviations)) < 3) == (True, True)


def test_a_stated_survey_takes_the_place_of_the_usual_one_in_a_room():
    batch = simulate(scenario := scenario_with(IN_A_ROOM, BOBBING, base="demo"), 4000)
    usual, stated = (
        solve_tracks(Receiver(scenario_with(each, base=scenario)), batch, skip=3000)
        for each in ({}, {"waveguide.survey_sd_m": 0.0005})
    )
    assert (stated.coverage > 0.9, np.median(stated.spread_m) < 0.8 * np.median(usual.spread_m)) == (True, True)


def test_a_walk_in_a_room_shows_antennas_that_are_further_off_than_the_scenario_says():
    walks = (with_new_routes(scenario_with({"simulation.survey_sd_m": 0.01}, base="room"), seed) for seed in range(2))
    assert np.mean([solve_tracks(Receiver(walk), simulate(walk, 6000), skip=5000).coverage for walk in walks]) > 0.85


def test_the_misplacements_part_of_a_covariance_is_what_knowing_them_would_remove():
    setup = Receiver(scenario_with()).frames.back.setup
    steadied = Steadied(PhaseFilters(setup, 1, 28e9, in_echoes=True))
    size, first, rng = len(steadied.entries), steadied.first_misplacement, np.random.default_rng(0)
    root = np.eye(size)
    root[:2] = rng.normal(size=(2, size))
    steadied.filters.cov[0, :, :size] = joint = root @ root.T
    steadied.filters.mean[0, first:] = off = rng.normal(size=size - first) / 10
    survey.scale_errors(survey.Survey(1), steadied, setup, 0, 0.3, cov := np.zeros((2, 2)))
    given = np.linalg.inv(np.linalg.inv(joint)[:first, :first])[:2, :2]
    seen = 1 / HELD_SURVEY + off @ off / survey.FIRST_KNOWN
    np.testing.assert_allclose(cov, 0.3 * given + survey.BEYOND_LINEAR * seen * (joint[:2, :2] - given))


def test_a_room_with_too_many_antennas_to_place_still_allows_for_their_errors():
    rails = [{"sink_m": [x, -10, 3], "antennas_m": [[x, y, 3] for y in (-8, -1, 7)]} for x in (-10, -7, -3, 2, 6, 10)]
    walk = scenario_with(IN_A_ROOM, BOBBING, {"waveguide": rails, "simulation.survey_sd_m": 0.003}, base="demo")
    tracks = solve_tracks(Receiver(walk), simulate(walk, 3000), skip=2000)
    assert (tracks.locked.all(), tracks.coverage > 0.9, oversize(tracks.deviations) < 3) == (True, True, True)
