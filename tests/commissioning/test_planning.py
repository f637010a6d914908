import json

import numpy as np
import pytest

from rx_pipeline.commissioning.planning import plan_site
from rx_pipeline.model.bursts import BurstFormat
from rx_pipeline.model.loading import BUILT_IN
from sim_source import simulate
from tests.helpers import scenario_with
from tests.running import finish
from tests.sites import FREE, RODS, measured_median_m, small_room


def facing(*x_m):
    rows = {-10: (-5, 0, 5), 10: x_m}
    return [{"sink_m": [-10, y, 3], "antennas_m": [[x, y, 3] for x in row]} for y, row in rows.items()]


@pytest.mark.parametrize(
    ("base", "changes", "warnings"),
    [
        ("scheme2", {}, ["own clocks"]),
        ("scheme2", {"radio.cyclic_prefix": 15}, ["own clocks", "cyclic-prefix margin"]),
        ("scheme2", {"pilots.symbols": 4}, ["own clocks", "pilot conditioning"]),
        ("scheme1", {"area.x_m": [-14, 8]}, ["mirror ambiguity", "own clocks"]),
        ("scheme2", {"radio.sample_rate_hz": 3e7}, ["overlap", "own clocks"]),
        ("tags", {}, []),
        ("tags", RODS, ["overlap"]),
        ("tags", RODS | {"radio.sample_rate_hz": 1.5e8}, []),
        ("scheme2", {"waveguide": facing(-5, 0, 5)}, ["symmetry"]),
        ("scheme2", {"waveguide": facing(-5, 1, 5)}, []),
        ("scheme2", {"waveguide": facing(-5, 0, 5), "waveguide.2.refractive_index": 1.5}, []),
    ],
)
def test_plan_warns_of_what_is_weak_and_nothing_else(base, changes, warnings):
    plan = plan_site(scenario_with({"radio.cyclic_prefix": 20}, changes, base=base))
    assert [warning.split(":")[0] for warning in plan.warnings] == warnings


def test_plan_follows_power_and_pays_for_a_free_clock():
    plain = plan_site(scenario_with()).bound_m
    np.testing.assert_allclose(plan_site(scenario_with({"simulation.tx_power_dbm": 28})).bound_m, plain / 10, rtol=1e-6)
    assert np.median(plan_site(scenario_with({"receiver.clock": "free"})).bound_m / plain) > 1.2


def test_plan_pays_for_uncertain_heights_and_antennas():
    priors = {}, {"area.user_height_sd_m": 0.3}, {"waveguide.survey_sd_m": 0.03}
    exact, heights, survey = (plan_site(scenario_with(prior)).bound_m for prior in priors)
    assert np.all(heights >= exact)
    assert np.median(heights) > 1.3 * np.median(exact)
    assert 0.02 < np.median(survey) < 0.035  # six delays of 3 cm each fix two axes to about 3 · √(4 / 6) cm


@pytest.mark.parametrize("changes", [{}, FREE, RODS, RODS | FREE])
def test_the_error_among_echoes_is_predicted_within_a_factor_of_two(changes):
    scenario = small_room(changes)
    assert 0.5 < plan_site(scenario).room_median_m / measured_median_m(scenario, reflection=0.4, frames=60) < 2


@pytest.mark.parametrize(
    "worse",
    [RODS, FREE, {"simulation.tx_power_dbm": -40}, {"area.user_height_sd_m": 5}, {"waveguide.survey_sd_m": 0.5}],
)
def test_the_error_among_echoes_pays_for_each_weakness(worse):
    assert plan_site(small_room(worse)).room_median_m > 1.1 * plan_site(small_room()).room_median_m


def test_power_cures_no_echoes_and_without_any_the_error_is_that_of_a_guess():
    loud, louder, mute = (
        plan_site(small_room(FREE, {"simulation.tx_power_dbm": dbm})).room_median_m for dbm in (20, 200, -200)
    )
    assert louder == pytest.approx(loud, rel=0.01)
    guesses_m = np.random.default_rng(0).uniform([-4, -3], [4, 3], (1000, 2))
    assert mute == pytest.approx(np.median(np.hypot(*guesses_m.T)), rel=0.2)


def test_the_share_of_collisions_is_the_simulators():
    scenario = scenario_with({"user": [{"id": f"t{n}"} for n in range(60)], "simulation.room": None}, base="tags")
    start = np.sort(simulate(scenario, 12, seed=1).time_s) * scenario.radio.sample_rate_hz
    near = np.diff(start, prepend=-np.inf, append=np.inf) < BurstFormat(scenario).length
    assert plan_site(scenario).collision_share == pytest.approx(np.mean(near[1:] | near[:-1]), rel=0.25)


def test_a_thousand_tags_are_planned_in_text_and_in_json(tmp_path):
    text = BUILT_IN["tags"].read_text().replace("frame_rate_hz = 200", "frame_rate_hz = 10")
    (path := tmp_path / "crowd.toml").write_text(text + "".join(f'[[user]]\nid = "t{n}"\n' for n in range(997)))
    said = finish("rx-pipeline", "plan", "--scenario", path).stdout
    figures = json.loads(finish("rx-pipeline", "plan", "--scenario", path, "--json").stdout)
    assert f"1000 tags at 10 Hz, {figures['collision_share']:.1%}" in said
    assert f"about {figures['room_median_m']:.2f} m" in said
    assert [word for word in ("frame", "response") if word in said] == []
    assert figures["median_m"] == pytest.approx(np.median(plan_site(scenario_with(base="tags")).bound_m))


def test_json_has_null_for_what_does_not_apply():
    figures = json.loads(finish("rx-pipeline", "plan", "--scenario", "scheme2", "--json").stdout)
    assert [key for key, value in figures.items() if value is None] == ["room_median_m", "collision_share"]
