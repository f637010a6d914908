"""`check`: the receiver's own diagnosis over a whole capture, with what only trials can add to it.

The grosser a fault, the sooner it is looked for. The search ends with the first that explains the rest.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rx_pipeline.commissioning import walk
from rx_pipeline.commissioning.capture import FEW_ROWS, Capture, any_grouping
from rx_pipeline.commissioning.explanations import costs_of, explain
from rx_pipeline.commissioning.measurements import Measurements, measure
from rx_pipeline.commissioning.probe import OFTEN, Probe, Review, is_misfit
from rx_pipeline.commissioning.responses import check_responses
from rx_pipeline.commissioning.signals import check_signals
from rx_pipeline.conditions import Finding, finding
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.model.loading import unchecked
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.watch.causes import CURE, UNKNOWN
from rx_pipeline.watch.unknowns import Unknowns

STEPS = walk.MOST_STEPS + 5  # of progress
ECHOES_MATTER = 0.01  # of the power: with less, the echo model only hides something else
HELPS = 0.8  # of the delays' residual: a calibration that leaves less has found something
EDGE_PARTS, END_PARTS = 10, 8  # of the band, one is left out at each edge; of a capture, the last hardly drifts
FREE = {"receiver.clock": "free"}
CLOCKS = finding("clock", "The users' clocks differ from the radio's: set clock = \"free\" in [receiver].")
DRIFTS = "yet no one calibration fits it. If it drifts, let the radio warm up first"


class Calibrated(NamedTuple):
    unknowns: Unknowns
    calibration: walk.Calibration
    changes: dict[str, Any]  # of the scenario, by dotted keys
    rest: Review  # with those


def diagnose(
    scenario: Scenario, capture: Capture, advance: Callable[[int], None]
) -> tuple[list[Finding], Measurements | None]:
    review = Probe(scenario, capture).review() if capture.rows else Review([])
    began_s = min((each.began_s for each in review.findings if each.began_s), default=None)
    part = capture.thinned(began_s or -np.inf, review.last_s)
    causes, gross = list(filter(is_misfit, review.findings)), gross_faults(scenario, part)
    result = gross if any(map(is_misfit, gross)) else []
    users, alone = sorted({name for each in causes for name in each.users}), all(each.users for each in causes)
    # The receiver has measured a step better than a walk could, unless it has taken the users' clocks for one.
    if not result and causes and not (review.stepped and (alone or not _fits_free_clocks(scenario, part))):
        if isinstance(calibrated := calibrate(scenario, part, advance), list):
            result = calibrated
        elif CLOCKS in calibrated.rest.findings or not review.stepped:
            cures, scenario = _weigh_cures(calibrated, part, causes, steady=bool(users) or not began_s)
            late = users if alone else []
            causes = [each.since(began_s, each.users or late * (each.kind == "clock")) for each in cures] or causes
    if result:
        return [each.since(began_s) for each in result], None
    if (clipped := (measured := measure(scenario, capture.thinned())).clipped_share) > OFTEN / 10:
        causes = [finding("clipping", f"{clipped:.0%} of the frames are clipped: lower the radio's gain.")]
    aside = [each for each in review.findings if not is_misfit(each)]  # the dead come first
    return (aside if aside and aside[0].kind == "dead-waveguide" else gross + aside) + causes, measured


def gross_faults(scenario: Scenario, capture: Capture) -> list[Finding]:
    """Those that show before any fix. A stretch of samples may be stale or quiet, so the best of three counts."""
    if not capture.stretches:
        return check_responses(scenario, capture, capture.sweep) if capture.sweep else list(capture.faults)
    chosen = sorted({len(capture.stretches) * third // 3 for third in range(3)}, reverse=True)
    findings = min((check_signals(scenario, capture.stretches[index].values) for index in chosen), key=len)
    text = "The pilots are there, but no frame can be solved: check frame_gap, and the waveguides' places."
    return findings if capture.rows or any(map(is_misfit, findings)) else [*findings, finding("frame-timing", text)]


def calibrate(scenario: Scenario, capture: Capture, advance: Callable[[int], None]) -> Calibrated | list[Finding]:
    """Or else finds that cables are swapped. What aliases at the band's edges fits no response, and is left out."""
    swapped, start = explain(unknowns := Unknowns(Geometry(scenario, capture.grouping.small)), capture)
    advance(1)
    if swapped:
        return swapped
    changes = unknowns.changes((fit := walk.calibrate(unknowns, capture, start, advance)).corrections, fit.images)
    corrected = unchecked(scenario, changes)
    rest = Probe(corrected, capture).review(settling=1 - 1 / END_PARTS)  # the first few places may misfit by chance
    if fit.named and _fits_free_clocks(scenario, capture):  # an offset can pass for the users' clocks
        by_clocks = np.median(costs_of(corrected, capture) - costs_of(unchecked(corrected, FREE), capture))
        rest = rest._replace(findings=[CLOCKS]) if by_clocks > 0 else rest
    at_edges = scenario.has_frames and capture.grouping.fine.occupied[0] and any("response" in key for key in changes)
    if at_edges and rest.unexplained > OFTEN / 10 and (edge := scenario.radio.subcarriers // EDGE_PARTS):
        inner = unchecked(scenario, trim := {"receiver.edge_subcarriers": edge})
        other = calibrate(inner, capture._replace(grouping=any_grouping(inner)), lambda _: None)
        if isinstance(other, Calibrated) and other.rest.unexplained < rest.unexplained / 2:
            return other._replace(changes=other.changes | trim)
    return Calibrated(unknowns, fit, changes, rest)


def helpful_settings(scenario: Scenario, capture: Capture) -> list[Finding]:
    """One with which the receiver finds no misfit, if there is one."""
    if _fits_free_clocks(scenario, capture):
        return [CLOCKS]
    if not scenario.receiver.echoes:
        probe = Probe(unchecked(scenario, {"receiver.echoes": True}), capture)
        if not probe.review().misfits and (share := probe.echo_share()) > ECHOES_MATTER:
            return [finding("echoes", f"Echoes carry {share:.0%} of the power: set echoes = true in [receiver].")]
    return []


def _fits_free_clocks(scenario: Scenario, capture: Capture) -> bool:
    can_free = scenario.receiver.clock != "free" and (capture.sweep or scenario.pilots.symbols > len(scenario.users))
    return bool(can_free) and not Probe(unchecked(scenario, FREE), capture).review().misfits


def _weigh_cures(
    calibrated: Calibrated, capture: Capture, causes: list[Finding], *, steady: bool
) -> tuple[list[Finding], Scenario]:
    """A calibration comes first, since free clocks and echoes can imitate a fault. No setting cures a change."""
    unknowns, calibration, changes, rest = calibrated
    stated, corrected = unknowns.scenario, unchecked(unknowns.scenario, changes)
    named = [each for each in causes if each.kind == "iq-imbalance"] + calibration.named
    if all(each.kind == "iq-imbalance" for each in filter(is_misfit, rest.findings)):  # free clocks only hide an image
        return named, corrected
    if CLOCKS in rest.findings:
        return [CLOCKS], stated
    if own := [each for each in rest.findings if each.kind == "crosstalk" or (each.users and stated.fits_time_offset)]:
        return own, stated
    if steady and (settings := helpful_settings(stated, capture)) and not (named and settings[0].kind == "echoes"):
        return settings, stated  # the calibration has allowed for echoes, but not for clocks
    plain = rest.unexplained > OFTEN / 10 or any(each.users for each in rest.findings)  # any setting hides a faint one
    if steady and named and plain and (settings := helpful_settings(corrected, capture)):
        return named + settings, corrected
    last = capture.rows[-max(len(capture.rows) // END_PARTS, FEW_ROWS) :]
    end = calibrate(stated, capture._replace(rows=last), lambda _: None)
    if isinstance(end, Calibrated) and (fit := end.calibration).named and fit.residual_m[1] < HELPS * fit.residual_m[0]:
        return [fit.named[0]._replace(text=fit.named[0].text.replace(CURE, DRIFTS))], corrected
    left = [each for each in rest.findings if (each.kind == "echoes" and steady) or each.users]
    return left or [finding("site-mismatch", UNKNOWN)], stated
