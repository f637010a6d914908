"""Faults too large for Gauss-Newton steps: each is tried in turn, to see whether the frames then fit better."""

import itertools
from typing import NamedTuple

import numpy as np

from rx_pipeline.commissioning.capture import Capture
from rx_pipeline.commissioning.measurements import measure
from rx_pipeline.commissioning.probe import Probe, with_any_room
from rx_pipeline.commissioning.unknowns import Unknowns
from rx_pipeline.conditions import Finding, name_guides, sentence
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Array
from rx_pipeline.model.loading import unchecked
from rx_pipeline.model.scenario import Scenario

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
    scenario, guides = unknowns.scenario, unknowns.guides
    best = Explanation(tuple(range(guides)), np.zeros(guides * unknowns.each))
    costs = _costs(unknowns, capture, best)
    probe = Probe(with_any_room(scenario))
    for _ in probe.run(capture):
        pass
    misfits = any(finding.kind == "site-mismatch" for finding in probe.findings()) or probe.echo_share() > MOST_ECHOES
    rivals = [best._replace(order=order) for order in _orders(guides)]
    for _ in range(guides):
        rivals += _shifted(unknowns, best) if misfits else []
        tried = [(rival, _costs(unknowns, capture, rival)) for rival in rivals]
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


def _costs(unknowns: Unknowns, capture: Capture, explanation: Explanation) -> Array:
    scenario = unknowns.corrected(explanation.corrections, np.zeros(unknowns.guides))
    return _costs_of(scenario, capture._replace(frames=capture.frames[:, explanation.order]))


def _costs_of(scenario: Scenario, capture: Capture) -> Array:
    probe = Probe(with_any_room(scenario))
    return np.array([probe.cost() for _ in probe.run(capture, TRIED_FRAMES)])


def check_clocks(scenario: Scenario, calibrated: Scenario, capture: Capture) -> list[Finding]:
    """Free clocks can imitate part of a site's fault, so they must do better than its calibration."""
    if scenario.receiver.clock == "free" or scenario.pilots.symbols <= len(scenario.users):
        return []
    free = unchecked(scenario, {"receiver.clock": "free"})
    if _sure_gain(_costs_of(calibrated, capture) - _costs_of(free, capture)) < LEAST_GAIN:
        return []
    users = measure(free, capture).users
    late = np.ptp([user.time_offset_s or 0.0 for user in users if user.heard_share > 0] or [0.0])
    off = max(abs(user.frequency_offset_hz or 0.0) for user in users) / waveform.frequency_range_hz(scenario)
    if (
        max(late * scenario.radio.sample_rate_hz, off) < LEAST_OFFSET
    ):  # they took up something else, such as phase noise
        return []
    return [Finding("clock", "The users' clocks differ from the receiver's: set clock = \"free\" in [receiver].", [])]


def check_order(explanation: Explanation) -> list[Finding]:
    moved = {guide + 1: channel + 1 for guide, channel in enumerate(explanation.order) if guide != channel}
    if not moved:
        return []
    where = ", ".join(f"{guide} is on channel {channel}" for guide, channel in moved.items())
    how = "swapped" if len(moved) == 2 else f"swapped ({where})"
    text = f"{name_guides(list(moved))} seem {how}: exchange the cables, or their order in the scenario."
    return [Finding("swapped-waveguides", sentence(text), list(moved))]
