"""Waveguides and users that fall silent."""

import numpy as np
import pytest

from rx_pipeline import Receiver
from tests.helpers import ANYWHERE, IN_A_ROOM, THIRD, THREE, scenario_with, simulate, solve_all
from tests.random_sites import random_site
from tests.sites import FREE
from tests.trouble import BEFORE, PLACES, run


@pytest.mark.parametrize("clock", [{}, FREE], ids=["shared", "free"])
def test_a_silent_user_gets_no_fix_from_the_others_echoes(clock):
    loud = {"simulation.room.reflection": 0.5, "simulation.tx_power_dbm": 20}
    _, status, *_ = run(IN_A_ROOM, loud, clock, {"user.1.fault.silent": True})
    np.testing.assert_allclose(np.mean(status[BEFORE:] == "absent", axis=0), [1, 0, 0, 0], atol=0.02)


@PLACES
def test_a_waveguide_that_dies_is_named_at_once(place):
    (finding, *_), *_ = run(place, {"waveguide.2.fault.dead": True}, frames=BEFORE + 50)
    assert (finding.kind, finding.waveguides) == ("dead-waveguide", [2])


@pytest.mark.parametrize("seed", [9072, 9079], ids=["walking", "two who stand"])
def test_a_waveguide_that_dies_in_a_room_and_comes_back_is_all_that_is_named(seed):
    dead = {"waveguide.1.fault.dead": True, "simulation.faults_from_s": 2, "simulation.faults_until_s": 10}
    receiver, found = Receiver(scenario := scenario_with(dead, base=random_site(seed))), []
    for second in np.array_split(simulate(scenario, 15 * 25).samples, 15):
        receiver.process_many(second)
        found.append(" ".join(finding.kind for finding in receiver.findings()))
    assert (set(found[2:10]), set(found[13:])) == ({"dead-waveguide"}, {""})


def test_a_dead_waveguide_hides_no_slip_of_another():
    first, second = THREE["waveguide"][:2]
    guides = [first, second | {"fault": {"delay_s": 5e-9}}, THIRD | {"fault": {"dead": True}}]
    findings, *_ = run(IN_A_ROOM, {"waveguide": guides}, frames=1250)
    assert [(each.kind, each.waveguides) for each in findings] == [("dead-waveguide", [3]), ("delay-offset", [2])]


def test_the_others_carry_on_when_a_waveguide_dies():
    third = {"sink_m": [10, 10, 3], "antennas_m": [[10, 5, 3], [10, 0, 3], [10, -5, 3]], "fault": {"dead": True}}
    guides = [*(guide.model_dump() for guide in scenario_with().waveguides), third]
    receiver = Receiver(scenario := scenario_with(ANYWHERE, {"waveguide": guides}))
    outcomes = solve_all(receiver, batch := simulate(scenario, 200))
    assert [(finding.kind, finding.waveguides) for finding in receiver.findings()] == [("dead-waveguide", [3])]
    assert (outcomes.ok.mean() > 0.98, outcomes.wild, np.median(outcomes.error_m) < 0.011) == (True, 0, True)
    silent = batch._replace(samples=[samples * [[1], [1], [0]] for samples in batch.samples])
    assert np.median(solve_all(receiver, silent).error_m) < 0.011
