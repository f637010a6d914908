"""Faults too large for Gauss-Newton steps: each is tried in turn, to see whether the frames then fit better."""

import itertools
import math
from typing import NamedTuple

import numpy as np

from rx_pipeline.commissioning.capture import Capture
from rx_pipeline.commissioning.probe import probe_any_room
from rx_pipeline.commissioning.unknowns import Unknowns
from rx_pipeline.conditions import Finding, current_findings, name_guides, sentence
from rx_pipeline.front.responses.solver import ResponseSolver
from rx_pipeline.front.responses.sweep import Sweep
from rx_pipeline.model.geometry import Array, Geometry
from rx_pipeline.model.loading import unchecked
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.model.waveform import frequency_range_hz
from rx_pipeline.summary import FREQUENCY_OFFSET, TIME_OFFSET

TRIED_FRAMES = 16
SHIFTS = 0.5, 1, 1.5, 2, 3, 4, 5, 6  # samples, either way
MOST_ECHOES = 0.6  # of the power: more may be paths out of place
LEAST_GAIN = 1.0  # of log likelihood, for each user and frame
LEAST_OFFSET = 0.02  # of a sample, or of the range of frequency offsets
MOST_PERMUTED = 4  # waveguides; of more, only pairs are exchanged


class Explanation(NamedTuple):
    order: tuple[int, ...]  # which channel each waveguide is on
    corrections: Array


def explain(unknowns: Unknowns, capture: Capture) -> Explanation:
    """The best one. It may be the scenario as it stands."""

    def costs_with(rival: Explanation) -> Array:
        reordered = capture._replace(frames=capture.frames[:, rival.order], noise_var=capture.noise_var[:, rival.order])
        return _costs(unknowns.corrected(rival.corrections, np.zeros(guides)), reordered)

    scenario, guides = unknowns.scenario, unknowns.guides
    best = Explanation(tuple(range(guides)), np.zeros(guides * unknowns.each))
    costs = costs_with(best)
    probe = probe_any_room(scenario, capture)
    for _ in probe.run():
        pass
    misfits = "site-mismatch" in probe.kinds_found() or probe.echo_share() > MOST_ECHOES
    rivals = [best._replace(order=order) for order in _orders(guides)]
    for _ in range(guides):
        rivals += _shifted(unknowns, best) if misfits else []
        tried = [(rival, costs_with(rival)) for rival in rivals]
        gains = [_sure_gain(costs - theirs) for _, theirs in tried]
        if max(gains, default=0) < LEAST_GAIN:
            break
        (best, costs), rivals = tried[int(np.argmax(gains))], []
        if not best.corrections.any():
            break
    return best


def _sure_gain(gains: Array) -> float:
    return float(min(np.median(gains), gains.mean() - 2 * gains.std() / np.sqrt(len(gains))))


def _orders(guides: int) -> list[tuple[int, ...]]:
    if guides <= MOST_PERMUTED:
        return list(itertools.permutations(range(guides)))[1:]
    pairs = itertools.combinations(range(guides), 2)
    return [tuple({one: other, other: one}.get(guide, guide) for guide in range(guides)) for one, other in pairs]


def _shifted(unknowns: Unknowns, base: Explanation) -> list[Explanation]:
    offsets = [group for group in unknowns.groups() if group.kind == "offset"]
    if unknowns.scenario.fits_time_offset:
        offsets = [group for group in offsets if len(group.guides) == 1]
    steps = [sign * shift * np.sign(group.columns.ravel()) for group in offsets for shift in SHIFTS for sign in (1, -1)]
    return [base._replace(corrections=base.corrections + step) for step in steps]


def _costs(scenario: Scenario, capture: Capture) -> Array:
    probe = probe_any_room(scenario, capture)
    return np.array([probe.cost() for _ in probe.run(TRIED_FRAMES)])


def check_clocks(scenario: Scenario, calibrated: Scenario, capture: Capture) -> list[Finding]:
    """Free clocks can imitate part of a site's fault, so they must do better than its calibration."""
    if scenario.receiver.clock == "free" or not (capture.sweep or scenario.pilots.symbols > len(scenario.users)):
        return []
    free = unchecked(scenario, {"receiver.clock": "free"})
    if _sure_gain(_costs(calibrated, capture) - _costs(free, capture)) < LEAST_GAIN:
        return []
    if not capture.sweep and _steady_offset(free, capture) < LEAST_OFFSET:
        return []  # they took up something else, such as phase noise
    return [Finding("clock", "The users' clocks differ from the receiver's: set clock = \"free\" in [receiver].", [])]


def _steady_offset(free: Scenario, capture: Capture) -> float:
    """The largest that nine frames in ten show: between two users' times, or of a frequency, each in its range."""
    table = np.array([estimate.field("table") for estimate in probe_any_room(free, capture).run()])
    offsets = table[..., [TIME_OFFSET, FREQUENCY_OFFSET]] * [free.radio.sample_rate_hz, 1 / frequency_range_hz(free)]
    least, most = np.nanquantile(offsets[:, np.isfinite(offsets).all(axis=2).any(axis=0)], [0.1, 0.9], axis=0)
    return float(max(least[:, 0].max() - most[:, 0].min(), least[:, 1].max(), -most[:, 1].min()))


def check_responses(scenario: Scenario, capture: Capture, sweep: Sweep) -> list[Finding]:
    """The gross faults of channel responses, which have no samples to show them in."""
    solver, geometry = ResponseSolver(scenario, sweep), Geometry(scenario)
    late_s = np.array([solver.window.lateness_s(solver.on_band(h), together=False) for h in capture.frames])
    late = (late_s - late_s[:, :1] * scenario.fits_time_offset) * scenario.radio.sample_rate_hz
    usual, by_place = np.median(late, axis=0), math.dist(*geometry.area_m) * geometry.samples_per_m + 1
    steady = np.median(np.abs(late - usual), axis=0) < by_place
    if not steady.any() and (findings := check_clocks(scenario, scenario, capture)):
        return findings
    mirrored = capture._replace(frames=capture.frames.conj())
    if _ok_share(scenario, mirrored) > 0.5 > _ok_share(scenario, capture):
        text = "The responses seem conjugated: a delay must turn the phase down as the frequency rises. Conjugate h."
        return [Finding("swapped-iq", text, list(range(1, len(usual) + 1)))]
    findings = []
    for guide in np.flatnonzero(steady & (np.abs(usual) > max(SHIFTS[-1], by_place))).tolist():
        text = (
            f"{name_guides([guide + 1])} is too far from the scenario's delays to calibrate from a walk: add about "
            f"{usual[guide] / scenario.radio.sample_rate_hz:.2g} to its delay_offset_s, and then calibrate."
        )
        findings.append(Finding("delay-offset", sentence(text), [guide + 1]))
    probe = probe_any_room(unchecked(scenario, {"receiver.clock": "free"}), capture)
    if not (findings or any(set(estimate.status) != {"absent"} for estimate in list(probe.run(4 * TRIED_FRAMES)))):
        return [Finding("no-signal", "The responses hold nothing but noise at the site's delays.", [])]
    return findings or [each for each in current_findings(probe.solver.back.watcher) if each.kind == "dead-waveguide"]


def _ok_share(scenario: Scenario, capture: Capture) -> float:
    probe = probe_any_room(scenario, capture)
    return float(np.mean([estimate.status[probe.fresh] == "ok" for estimate in probe.run(4 * TRIED_FRAMES)]))


def check_order(explanation: Explanation) -> list[Finding]:
    moved = {guide + 1: channel + 1 for guide, channel in enumerate(explanation.order) if guide != channel}
    if not moved:
        return []
    where = ", ".join(f"{guide} is on channel {channel}" for guide, channel in moved.items())
    how = "swapped" if len(moved) == 2 else f"swapped ({where})"
    text = f"{name_guides(list(moved))} seem {how}: exchange the cables, or their order in the scenario."
    return [Finding("swapped-waveguides", sentence(text), list(moved))]
