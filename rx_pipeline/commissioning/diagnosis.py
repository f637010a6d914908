"""`check`: what is wrong with a site or its radio, the likeliest cause first.

The grosser a fault, the sooner it is looked for. One that spoils every fix ends the search, since all that could be
found after it would be its symptoms.
"""

from collections.abc import Callable

import numpy as np

from rx_pipeline.commissioning import walk
from rx_pipeline.commissioning.capture import Capture
from rx_pipeline.commissioning.explanations import check_clocks, check_order, check_responses, explain
from rx_pipeline.commissioning.measurements import Measurements, measure
from rx_pipeline.commissioning.probe import Probe
from rx_pipeline.commissioning.signals import check_signals
from rx_pipeline.commissioning.unknowns import DB_PER_NEPER, Group, Unknowns
from rx_pipeline.conditions import Finding, name_guides, sentence
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Array
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.sounding import CLOCK, OK

STEPS = walk.MOST_STEPS + 5  # of progress
CURE = "record people walking, and run `rx-pipeline calibrate`"
OFTEN = 0.2  # of the frames
ECHOES_MATTER = 0.01  # of the power
UNSTEADY = 1.7  # the delays' scatter over what the noise explains


def find_faults(
    unknowns: Unknowns, capture: Capture, advance: Callable[[int], None]
) -> tuple[list[Finding], walk.Calibration | None]:
    """The gross faults, or else the calibration."""
    scenario = unknowns.scenario
    findings = (
        check_responses(scenario, capture, capture.sweep) if capture.sweep else check_signals(scenario, capture.stretch)
    )
    if any(finding.kind != "dead-waveguide" for finding in findings):
        return findings, None
    if len(capture.frames) == 0:
        text = "The pilots are there, but no frame can be solved: check frame_gap, and the waveguides' places."
        return [*findings, Finding("frame-timing", text, [])], None
    advance(1)
    explanation = explain(unknowns, capture)
    if gross := check_order(explanation):
        return findings + gross, None
    calibration = walk.calibrate(unknowns, capture, explanation.corrections, advance)
    gross = check_clocks(scenario, unknowns.corrected(calibration.corrections, calibration.images), capture)
    return findings + gross, None if gross else calibration


def diagnose(
    scenario: Scenario, capture: Capture, advance: Callable[[int], None]
) -> tuple[list[Finding], Measurements | None]:
    unknowns = Unknowns(scenario)
    findings, calibration = find_faults(unknowns, capture, advance)
    if calibration is None:
        return findings, None
    corrected = unknowns.corrected(calibration.corrections, calibration.images)
    measurements = measure(corrected, capture)
    if measurements.clipped_share > OFTEN / 10:
        text = f"{measurements.clipped_share:.0%} of the frames are clipped: lower the radio's gain."
        findings.append(Finding("clipping", text, []))
    findings += _images(calibration.images)
    findings += [_correction(unknowns, calibration.corrections, group) for group in calibration.needed]
    return findings + what_remains(corrected, capture, calibration), measurements


def _images(images: Array) -> list[Finding]:
    if not (numbers := (np.flatnonzero(images) + 1).tolist()):
        return []
    level_db = 20 * np.log10(np.abs(images).max())
    text = f"I and Q are unbalanced on {name_guides(numbers)}, with an image of up to {level_db:.0f} dB: {CURE}."
    return [Finding("iq-imbalance", text, numbers)]


def _correction(unknowns: Unknowns, corrections: Array, group: Group) -> Finding:
    scenario, numbers = unknowns.scenario, [guide + 1 for guide in group.guides]
    row, name = corrections.reshape(unknowns.guides, -1)[group.guides].mean(axis=0), name_guides(numbers)
    if group.kind == "offset":
        late = row[unknowns.OFFSET]
        kind = "delay-offset"
        text = (
            f"the signal of {name} comes {abs(late) / scenario.radio.sample_rate_hz * 1e9:.3g} ns "
            f"({abs(late):.2f} samples) {'later' if late > 0 else 'earlier'} than the scenario says"
        )
        if scenario.fits_time_offset:
            text += ", counted against the other waveguides"
    elif group.kind == "index":
        stated = np.mean([scenario.waveguides[guide].refractive_index for guide in group.guides])
        kind = "site-mismatch"
        text = f"the index of {name} seems to be {stated + row[unknowns.INDEX]:.3f}, not {stated:g}"
    else:
        response = (row[unknowns.RESPONSE] @ unknowns.log_response)[waveform.occupied(scenario)]
        kind = "frequency-response"
        text = (
            f"across the band, the gain of {name} varies by {np.ptp(response.real) * DB_PER_NEPER:.1f} dB "
            f"and its phase by {np.degrees(np.ptp(response.imag)):.0f}°"
        )
    return Finding(kind, sentence(f"{text}: {CURE}."), numbers)


def what_remains(corrected: Scenario, capture: Capture, calibration: walk.Calibration) -> list[Finding]:
    """What the receiver would still complain of, as it is set, after a calibration."""
    probe = Probe(corrected, capture)
    status = np.array([probe.own_status[probe.fresh] for _ in probe.run()])
    findings = []
    for user, share in zip(corrected.users, np.mean(status == CLOCK, axis=0), strict=False):  # only in frames
        if share > OFTEN:
            text = f"The clock of user {user.id} is out of range in {share:.0%} of the frames: adjust it."
            findings.append(Finding("clock", text, []))
    kinds = probe.kinds_found() - {"dead-waveguide", "iq-imbalance"}
    share = calibration.after.echo_share
    if not corrected.receiver.echoes and share > ECHOES_MATTER and (kinds or np.mean(status == OK) < 1 - OFTEN):
        text = (
            f"Echoes carry {share:.0%} of the power: set echoes = true in [receiver]. If nothing there reflects, "
            "check antennas_m: a path that is far out of place looks like an echo."
        )
        return [Finding("echoes", text, []), *findings]
    if kinds or probe.scatter() > UNSTEADY:
        findings.append(_misfit(probe))
    return findings


def _misfit(probe: Probe) -> Finding:
    geometry, errors_m = probe.geometry, probe.delay_errors_m()
    text = (
        "The delays scatter more than the noise explains, and no calibration cures it. If the users' heights differ, "
        "set user_height_sd_m; if the antennas' places are unsure, measure them again or set survey_sd_m; "
        "else suspect the oscillator's phase noise."
    )
    if not (errors_m.any() and "site-mismatch" in probe.kinds_found()):
        return Finding("site-mismatch", text, [])
    antenna = int(np.abs(errors_m).argmax())
    guide = int(geometry.guide_of[antenna])
    worst = f"antenna {antenna - geometry.first_antenna[guide] + 1} of waveguide {guide + 1}"
    text += f" The path through {worst} is furthest off, by {errors_m[antenna]:+.2f} m."
    return Finding("site-mismatch", text, [guide + 1])
