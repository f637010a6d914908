import numpy as np
import pytest

from rx_pipeline.commissioning.planning import plan_site
from tests.helpers import scenario_with


def facing(*x_m):
    rows = {-10: (-5, 0, 5), 10: x_m}
    return [{"sink_m": [-10, y, 3], "antennas_m": [[x, y, 3] for x in row]} for y, row in rows.items()]


@pytest.mark.parametrize(
    ("base", "changes", "warnings"),
    [
        ("scheme2", {}, []),
        ("scheme2", {"radio.cyclic_prefix": 15}, ["cyclic-prefix margin"]),
        ("scheme2", {"pilots.symbols": 4}, ["pilot conditioning"]),
        ("scheme1", {"area.x_m": [-14, 8]}, ["mirror ambiguity"]),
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
