import numpy as np
import pytest

from rx_pipeline.commissioning.diagnosis import diagnose
from rx_pipeline.commissioning.responses import capture_bursts
from sim_source import simulate
from tests.phones import SEARCH, cell, cell_site
from tests.tags import OPEN

TRUE = [{"offset_slots": 3}, {"offset_slots": 3, "comb_offset": 1}, {"offset_slots": 8, "transmission_comb": 2}]
SITE = cell(TRUE, 15.36e6, blocks=20, sequence_id=7) | OPEN


@pytest.fixture(scope="module")
def samples():
    return simulate(cell_site(SITE), 10).samples


def findings(samples, changes):
    scenario = cell_site(SITE, changes)
    return diagnose(scenario, capture_bursts([(0, samples)], scenario, "test"), lambda _: None)[0]


@pytest.mark.parametrize("framing", [{}, SEARCH])
@pytest.mark.parametrize(
    ("changes", "words", "users"),
    [
        ({"user.2.srs.sequence_id": 8}, "set sequence_id = 7", "t1"),
        ({"user.srs.sequence_id": 20}, "set sequence_id = 7", "t0 t1 t2"),
        ({"user.3.srs.transmission_comb": 4}, "set transmission_comb = 2", "t2"),
        ({"user.2.srs.comb_offset": 3}, "set comb_offset = 1", "t1"),
        ({"user.2.srs.cyclic_shift": 4}, "cyclic_shift = 0", "t1"),
        ({"user.3.srs.c_srs": 2}, "set c_srs = 5", "t2"),
        ({"user.3.srs.start_position": 2}, "not where it is due", "t2"),
        ({"pilots.subcarrier_spacing_hz": 15e3}, "set subcarrier_spacing_hz = 30000", "t0 t1 t2"),
        ({"pilots.subcarrier_spacing_hz": 60e3}, "set subcarrier_spacing_hz = 30000", "t0 t1 t2"),
    ],
)
def test_a_wrong_key_is_named_with_the_value_that_fits(samples, framing, changes, words, users):
    (found,) = findings(samples, changes | framing)
    assert (found.kind, words in found.text, found.users) == ("phone-settings", True, tuple(users.split())), found.text


def test_the_next_sequence_is_named_although_a_smear_of_it_is_heard():
    scenario = cell_site({"user.4.srs.sequence_id": 41})
    (found,) = capture_bursts([(0, simulate("phones", 10).samples)], scenario, "test").faults
    assert ("set sequence_id = 10" in found.text, found.users) == (True, ("phone4",))


def test_a_healthy_cell_is_quiet_and_so_is_a_silent_phone(samples):
    assert findings(samples, {}) == []
    assert findings(simulate(cell_site(SITE, {"user.2.fault": {"silent": True}}), 10).samples, {}) == []


def test_swapped_parts_a_late_start_and_mere_noise_are_told_apart(samples):
    assert "I and Q" in findings(samples.conj(), {})[0].text
    assert 'framing = "search"' in findings(samples[:, 3000:], {})[0].text
    noise = np.random.default_rng(0).standard_normal((2, 2 * 10**5), np.float32).view(np.complex64)
    assert [each.kind for each in findings(noise, {})] == ["no-signal"]
