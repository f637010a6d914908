"""`check` names each fault first, and `calibrate` finds its size."""

import numpy as np
import pytest

from rx_pipeline.commissioning import explanations
from rx_pipeline.commissioning.capture import capture_frames
from rx_pipeline.commissioning.diagnosis import calibrate, diagnose
from rx_pipeline.commissioning.probe import Probe
from rx_pipeline.commissioning.report import describe
from rx_pipeline.model.loading import unchecked
from rx_pipeline.receiver import Receiver
from tests.helpers import (
    IN_A_ROOM,
    ROOM,
    SEARCH,
    SLOW_AND_WIDE,
    THIRD,
    THREE,
    aliased,
    as_capture,
    scenario_with,
    simulate,
    solve_all,
    users,
)
from tests.tags import with_new_routes

JAMMER = {"power_dbm": -55, "band_hz": [1e7, 3e7], "share": 0.3}
# changes: the first finding's kind, its waveguides, and words of its text
FAULTS = {
    "no signal": ({"simulation.silent_users": 4}, "no-signal", [1, 2], "No waveguide"),
    "dead": ({"waveguide.1.fault.dead": True}, "dead-waveguide", [1], "cable"),
    "swapped I and Q": ({"waveguide.2.fault.swapped_iq": True}, "swapped-iq", [2], "conjugate"),
    "swapped": ({"simulation.cable_order": [2, 1]}, "swapped-waveguides", [1, 2], "Waveguides 1 and 2 seem swapped"),
    "rotated": (THREE | {"simulation.cable_order": [2, 3, 1]}, "swapped-waveguides", [1, 2, 3], "1 is on channel 3"),
    "far skew": ({"waveguide.2.fault.delay_s": 2.5e-7}, "delay-offset", [2], "later than the others"),
    "late frames": ({"waveguide.fault.delay_s": 6e-7}, "frame-timing", [1, 2], 'framing = "search"'),
    "skew": ({"waveguide.1.fault.delay_s": -2.2e-8}, "delay-offset", [1], "22 ns (2.20 samples) earlier"),
    "index": ({"waveguide.fault.index_error": 0.05}, "site-mismatch", [1, 2], "1.470, not 1.4"),
    "droop": ({"waveguide.2.fault.response_db": [-3, 0, -3]}, "frequency-response", [2], "3.0 dB"),
    "image": ({"waveguide.1.fault.iq_image": [0, 0.1]}, "iq-imbalance", [1], "-20 dB"),
    "crosstalk": ({"waveguide.fault.leak_db": -20}, "crosstalk", [1, 2], "-20 dB"),
    "interference": ({"simulation.interferer": JAMMER}, "interference", [], "MHz from the carrier"),
    "early": (
        {"waveguide": [*THREE["waveguide"][:2], THIRD | {"fault": {"delay_s": -4e-9}}]},
        "delay-offset",
        [3],
        "(0.40 samples) earlier",
    ),
    "room": (ROOM | {"area.user_height_m": 1}, "echoes", [], "echoes = true"),
    "clocks": ({"user.2.frequency_offset_hz": 3e4, "user.3.time_offset_s": 8e-9}, "clock", [], 'clock = "free"'),
    "clipping": ({"simulation.full_scale_dbm": -58}, "clipping", [], "gain"),
    "phase noise": ({"simulation.phase_noise_dbc_hz": -78}, "site-mismatch", [], "phase noise"),
}


@pytest.fixture
def near(monkeypatch):
    """Where no path is far out of place, the search for large offsets only takes time."""
    monkeypatch.setattr(explanations, "SHIFTS", (0.5, 1))


def strolling(*changes):
    return scenario_with({"radio.frame_rate_hz": 8}, *changes, base="demo")


def checked(scenario, frames=64, sent=None, spoil=lambda stream: stream):
    batch = simulate(sent or scenario, frames)
    stream = np.hstack([samples if samples.ndim == 2 else samples @ [1, 1j] for samples in batch.samples])
    return diagnose(
        scenario, capture_frames([(0, spoil(stream).astype(np.complex64))], scenario, "simulated"), lambda count: None
    )


@pytest.mark.parametrize("name", FAULTS)
def test_each_fault_is_named_and_none_of_its_symptoms(name):
    changes, kind, guides, words = FAULTS[name]
    (first,), _ = checked(strolling(changes))
    assert (first.kind, first.waveguides) == (kind, guides)
    assert words in first.text


@pytest.mark.parametrize(
    "changes", [IN_A_ROOM, SEARCH, {"simulation.tx_power_dbm": -10}], ids=["room", "search", "weak"]
)
def test_a_healthy_site_has_no_finding(changes):
    assert checked(strolling(changes))[0] == []


@pytest.mark.parametrize("framing", [{}, SEARCH], ids=["aligned", "search"])
@pytest.mark.parametrize("sent_gap", [0, 500])
def test_a_gap_that_the_users_do_not_leave_is_named(framing, sent_gap):
    scenario = strolling(framing, {"radio.frame_gap": 20_000})
    (first,), _ = checked(scenario, 200, sent=strolling({"radio.frame_gap": sent_gap}))
    assert f"frame_gap = {sent_gap}," in first.text


@pytest.mark.parametrize("changes", [{"pilots.symbols": 4, "pilots.sequence": "dft"}, {"simulation.tx_power_dbm": -15}])
def test_a_gap_that_they_do_leave_is_not(changes):
    assert checked(strolling(changes, {"radio.frame_gap": 3000}), 32)[0] == []


def test_integers_read_as_floats_are_a_wrong_format():
    integers = np.random.default_rng(0).integers(-300, 300, (2, 40_000), np.int16)
    (first,), _ = diagnose(
        strolling(), capture_frames([(0, integers.view(np.complex64))], strolling(), ""), lambda _: None
    )
    assert (first.kind, "datatype" in first.text) == ("sample-format", True)


@pytest.mark.parametrize(
    ("misread", "words"),
    [
        (lambda counts: counts % 2**12, "12-bit numbers whose sign"),
        (lambda counts: counts % 2**14, "14-bit numbers whose sign"),
        (lambda counts: (counts + 2**15).astype(np.uint16).view(np.int16), "16-bit numbers whose sign"),
        (lambda counts: counts.astype(np.int16).byteswap(), "bytes swapped"),
    ],
)
def test_whole_numbers_that_are_misread_are_named(misread, words):
    def spoil(stream):
        return (
            misread(np.rint(stream.view(np.float32) * 1500 / np.abs(stream).max()).astype(int))
            .astype(float)
            .view(complex)
        )

    (first,), _ = checked(strolling(), spoil=spoil)
    assert (first.kind, words in first.text) == ("sample-format", True)


@pytest.mark.parametrize("start", [lambda stream: 1e-9 * stream[:, :6000], lambda stream: stream[:, -6100:-100]])
def test_a_quiet_or_stale_start_condemns_nothing(start):
    assert checked(strolling(), 200, spoil=lambda stream: np.hstack([start(stream), stream[:, 6000:]]))[0] == []


@pytest.mark.parametrize(
    ("fault", "kind", "late_s"),
    [
        ({"delay_s": -1e-8}, "delay-offset", 0.1),
        ({"delay_s": 3e-7}, "delay-offset", 3),
        ({"dead": True}, "dead-waveguide", 1),
    ],
)
def test_a_fault_that_begins_late_is_named_with_its_time(fault, kind, late_s):
    changes = {"radio.frame_rate_hz": 25, "waveguide.2.fault": fault, "simulation.faults_from_s": 8}
    (first, *_), _ = checked(strolling(changes), 400)
    assert (first.kind, first.waveguides) == (kind, [2])
    assert 7.9 <= first.began_s < 8 + late_s


@pytest.mark.parametrize(
    ("fault", "words"),
    [({"waveguide.1.fault.iq_image": [0.04, -0.03]}, "I and Q"), ({"waveguide.fault.index_error": 0.03}, "The index")],
)
@pytest.mark.usefixtures("near")
def test_other_faults_that_begin_late_pass_neither_for_clocks_nor_for_steps(fault, words):
    late = {"radio.frame_rate_hz": 200, "simulation.faults_from_s": 1, "simulation.seed": 3}
    (finding,), _ = checked(strolling(fault, late), 900)
    assert words in finding.text


@pytest.mark.parametrize(
    ("fault", "kind"),
    [({"waveguide.2.fault.dead": True}, "dead-waveguide"), ({"simulation.cable_order": [2, 1]}, "site-mismatch")],
)
def test_a_fault_that_soon_passes_is_reported_and_not_as_a_room(fault, kind):
    passing = {"simulation.faults_from_s": 1, "simulation.faults_until_s": 2.5, "simulation.seed": 3}
    (finding,), _ = checked(strolling(fault, passing, {"radio.frame_rate_hz": 200}), 900)
    assert (finding.kind, finding.began_s) == (kind, pytest.approx(1, abs=0.2))


@pytest.mark.usefixtures("near")
def test_what_aliases_at_the_bands_edges_is_left_out():
    """An ideal delay by a fraction of a sample treats the two sides of half the sample rate differently."""
    scenario = strolling({"radio.subcarriers": 64, "simulation.tx_power_dbm": 12})
    stream = aliased(np.hstack(simulate(scenario, 64).samples), np.array([[0], [-0.4]]))
    *_, changes, rest = calibrate(
        scenario, capture_frames([(0, stream.astype(np.complex64))], scenario, ""), lambda _: None
    )
    assert (changes["receiver.edge_subcarriers"], rest.misfits) == (6, False)
    assert changes["waveguide.2.delay_offset_s"] == pytest.approx(-4e-9, rel=0.05)


def test_what_is_measured_is_what_was_simulated():
    clocks = {"receiver.clock": "free", "user.1.time_offset_s": 7e-9, "user.1.frequency_offset_hz": -2e4}
    levels = {"user.4.power_db": -10, "waveguide.2.fault.noise_db": 6, "waveguide.1.loss_per_m": 0.1}
    scenario = strolling(clocks, levels)
    findings, measured = checked(scenario)
    first = measured.users[0]
    assert findings == []
    assert (first.time_offset_s, first.frequency_offset_hz) == pytest.approx((7e-9, -2e4), rel=0.03)
    assert first.snr_db - measured.users[3].snr_db == pytest.approx(10, abs=3)
    assert measured.waveguides[1].noise_db - measured.waveguides[0].noise_db == pytest.approx(6, abs=0.3)
    assert np.ptp([guide.antennas_db for guide in measured.waveguides]) < 0.5  # the stated loss is no weakness
    assert measured.direct_to_echo_db > 25


@pytest.mark.usefixtures("near")
def test_a_drift_is_named_by_its_waveguide():
    (finding,), _ = checked(strolling({"waveguide.2.fault.drift_s_per_s": 5e-10, "radio.frame_rate_hz": 25}), 300)
    assert (finding.kind, finding.waveguides, "If it drifts" in finding.text) == ("delay-offset", [2], True)


@pytest.mark.usefixtures("near")
def test_a_cables_echo_is_no_room_and_no_clock_even_if_a_faint_misfit_remains():
    response = 1 + 0.178 * np.exp(1j - 5j * np.pi * np.linspace(-0.5, 0.5, 33))
    fault = {"response_db": list(20 * np.log10(np.abs(response))), "response_deg": list(np.angle(response, deg=True))}
    site = {"simulation.seed": 3, "simulation.survey_sd_m": 0.005, "user.bob_m": 0.02, "radio.frame_rate_hz": 60}
    (finding,), _ = checked(strolling(site, {"waveguide.2.fault": fault}), 300)
    assert (finding.kind, finding.waveguides) == ("frequency-response", [2])


@pytest.mark.usefixtures("near")
def test_a_misfit_that_passes_as_a_walk_goes_on_does_not_condemn_its_calibration():
    early = {"waveguide.2.fault.index_error": 0.002, "simulation.faults_until_s": 2, "radio.frame_rate_hz": 25}
    capture = as_capture(scenario := strolling(early), 300)
    *_, changes, rest = calibrate(scenario, capture, lambda _: None)
    assert (Probe(unchecked(scenario, changes), capture).review().misfits, rest.misfits) == (True, False)


@pytest.mark.parametrize("offset_s", [3e-9, 1e-8])
@pytest.mark.usefixtures("near")
def test_clocks_that_differ_in_a_room_pass_neither_for_a_calibration_nor_for_a_step(offset_s):
    clocks = {f"user.{user}.time_offset_s": share * offset_s for user, share in enumerate([1, -1, 0.5, -0.3], 1)}
    scenario = strolling(IN_A_ROOM, clocks)
    (finding,), _ = checked(scenario, 100)
    assert (finding.kind, 'clock = "free"' in finding.text) == ("clock", True)
    assert calibrate(scenario, as_capture(scenario, 100), lambda _: None).rest.misfits


def test_a_step_is_seen_between_frames_that_the_trials_leave_out():
    early = {"user.4.fault.late_s": -3.5e-9, "simulation.faults_from_s": 1.5, "radio.frame_rate_hz": 1000}
    (finding,), _ = checked(strolling(IN_A_ROOM, early, {"simulation.room.reflection": 0.45}), 2500)
    assert (finding.kind, finding.users, finding.began_s) == ("clock", ("u4",), pytest.approx(1.5, abs=0.0005))


def test_a_dead_waveguide_is_named_from_too_few_frames_for_the_running_diagnosis():
    guides = [*THREE["waveguide"][:2], THIRD | {"fault": {"dead": True}}]
    (finding,), _ = checked(strolling({"waveguide": guides}, users(power_db=[0])), frames=5)
    assert (finding.kind, finding.waveguides) == ("dead-waveguide", [3])


def calibrated(scenario, frames=100):
    unknowns, calibration, *_ = calibrate(scenario, as_capture(scenario, frames), lambda count: None)
    return unknowns, calibration, unknowns.corrected(calibration.corrections, calibration.images)


@pytest.mark.usefixtures("near")
def test_a_walk_finds_all_faults_at_once_within_the_stated_errors():
    faults = {
        "waveguide.1.fault": {"delay_s": 4e-9, "index_error": -0.02, "iq_image": [0.03, -0.02]},
        "waveguide.2.fault": {"delay_s": -1e-9, "index_error": 0.01, "response_db": [-3, 0, -2]},
    }
    unknowns, calibration, new = calibrated(scenario := strolling(faults), 400)
    made, deviation = (
        each.reshape(2, -1)[:, :2] for each in (calibration.corrections, calibration.cov.diagonal() ** 0.5)
    )
    assert np.all(np.abs(made - [[0.4, -0.028], [-0.1, 0.014]]) < 3 * deviation)
    assert deviation.max() < 0.01
    np.testing.assert_allclose(calibration.images, [0.03 - 0.02j, 0], atol=4 * calibration.image_deviation.max())
    assert (new.waveguides[0].response_db, np.ptp(new.waveguides[1].response_db)) == ((), pytest.approx(3, abs=0.15))
    outcomes = solve_all(Receiver(new), simulate(scenario_with(faults, {"user.position_m": None}), 200))
    assert (np.median(outcomes.error_m) < 0.012, outcomes.ok.mean() > 0.99, outcomes.wild) == (True, True, 0)
    assert calibration.residual_m[1] < calibration.residual_m[0] / 5
    assert "\n".join(describe(unknowns, calibration)).count("changed") == 6
    assert scenario.waveguides[0].delay_offset_s == 0


def test_what_a_walk_cannot_determine_is_left_alone_and_said():
    free = strolling({"receiver.clock": "free", "waveguide.fault.delay_s": 3e-9})
    unknowns, calibration, _ = calibrated(free, 64)
    assert not calibration.corrections.any()
    assert "relative to one waveguide" in "\n".join(describe(unknowns, calibration))
    assert "the others count from it" in describe(unknowns, calibration)[1]
    standing = scenario_with(users(position_m=[[2, 1]]), {"waveguide.fault.delay_s": 5e-11}, base="scheme1")
    unknowns, calibration, _ = calibrated(standing, 64)
    assert not calibration.corrections.any()
    assert "common to all waveguides is left alone" in "\n".join(describe(unknowns, calibration))


def test_one_user_who_comes_back_far_too_late_is_named_with_the_cure():
    late = {"user.2.fault.late_s": 2e-8, "simulation.faults_from_s": 3, "radio.frame_rate_hz": 100}
    (finding,), _ = checked(strolling(late), 500)
    assert (finding.kind, finding.users, 3 <= finding.began_s < 3.6) == ("clock", ("u2",), True)


@pytest.mark.usefixtures("near")
def test_a_response_that_a_calibration_adds_does_not_speak_for_free_clocks():
    scenario = with_new_routes(strolling(IN_A_ROOM, THREE, SLOW_AND_WIDE, {"simulation.tx_power_dbm": 4}), 3)
    stream = aliased(np.hstack(simulate(scenario, 80).samples), np.array([[0], [0], [0.35]])).astype(np.complex64)
    *_, changes, rest = calibrate(scenario, capture_frames([(0, stream)], scenario, ""), lambda _: None)
    assert (changes["waveguide.3.delay_offset_s"], rest.findings) == (pytest.approx(3.5e-9, abs=1e-9), [])
