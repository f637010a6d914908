import numpy as np
import pytest

from rx_pipeline.commissioning.planning import plan_site
from tests.helpers import scenario_with


@pytest.mark.parametrize(
    ("base", "changes", "warnings"),
    [
        ("scheme2", {}, []),
        ("scheme2", {"radio.cyclic_prefix": 15}, ["cyclic-prefix margin"]),
        ("scheme2", {"pilots.symbols": 4}, ["pilot conditioning"]),
        ("scheme1", {"area.x_m": [-14, 8]}, ["mirror ambiguity"]),
    ],
)
def test_plan_warns_of_what_is_weak_and_nothing_else(base, changes, warnings):
    plan = plan_site(scenario_with({"radio.cyclic_prefix": 20}, changes, base=base))
    assert [warning.split(":")[0] for warning in plan.warnings] == warnings


def test_plan_follows_power_and_pays_for_a_free_clock():
    plain = plan_site(scenario_with()).bound_m
    np.testing.assert_allclose(plan_site(scenario_with({"simulation.tx_power_dbm": 28})).bound_m, plain / 10, rtol=1e-6)
    assert np.median(plan_site(scenario_with({"receiver.clock": "free"})).bound_m / plain) > 1.2
