"""Faults too large for Gauss-Newton steps: each is tried in turn, to see whether the rows then fit better."""

import itertools

import numpy as np

from rx_pipeline.commissioning.capture import Capture
from rx_pipeline.commissioning.probe import Probe, any_room
from rx_pipeline.conditions import Finding, finding
from rx_pipeline.model.geometry import Array
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.watch.unknowns import Unknowns

TRIED_SOUNDINGS, HOPELESS = 16, 0.25  # of each user; a rival that loses this share of them from the start is given up
SHIFTS = 0.5, 1, 1.5, 2, 3, 4, 5, 6  # samples, either way
MOST_ECHOES = 0.6  # of the power: more may be paths out of place
LEAST_GAIN = 1.0  # of log likelihood, for each sounding
MOST_PERMUTED = 4  # waveguides; of more, only pairs are exchanged


def explain(unknowns: Unknowns, capture: Capture) -> tuple[list[Finding], Array | None]:
    """Swapped cables, or else the offsets that a calibration starts from: None if the paths are near their places."""

    def costs_with(order: list[int], corrections: Array, to_beat: Array | None = None) -> Array:
        rows = [row._replace(values=row.values[order], noise_var=row.noise_var[order]) for row in capture.rows]
        return costs_of(unknowns.corrected(corrections, np.zeros(guides)), capture._replace(rows=rows), to_beat)

    guides, probe = unknowns.guides, Probe(any_room(unknowns.scenario, capture), capture)
    misfits = probe.review().misfits or probe.echo_share() > MOST_ECHOES
    offsets = [group for group in unknowns.groups() if group.kind == "offset" and misfits]
    offsets = [group for group in offsets if len(group.guides) == 1 or not unknowns.scenario.fits_time_offset]
    steps = [sign * shift * np.sign(group.columns.ravel()) for group in offsets for shift in SHIFTS for sign in (1, -1)]
    order, corrections = list(range(guides)), np.zeros(guides * unknowns.each)
    costs, rivals = costs_with(order, corrections), [(other, corrections) for other in _orders(guides)]
    for _ in range(guides):
        rivals += [(order, corrections + step) for step in steps]
        tried = [(*rival, costs_with(*rival, costs)) for rival in rivals]
        if max(gains := [sure_gain(costs[: len(theirs)] - theirs) for *_, theirs in tried], default=0) < LEAST_GAIN:
            break
        (order, corrections, costs), rivals = tried[int(np.argmax(gains))], []
        if moved := {guide: channel for guide, channel in enumerate(order) if guide != channel}:
            where = f" ({', '.join(f'{guide + 1} is on channel {channel + 1}' for guide, channel in moved.items())})"
            text = f"{{}} seem swapped{where * (len(moved) > 2)}: exchange the cables, or their order in the scenario."
            return [finding("swapped-waveguides", text, moved)], None
    return [], corrections if misfits else None


def sure_gain(gains: Array) -> float:
    return float(min(np.median(gains), gains.mean() - 2 * gains.std() / np.sqrt(len(gains))))


def _orders(guides: int) -> list[list[int]]:
    """Which channel each waveguide may be on."""
    if guides <= MOST_PERMUTED:
        return list(map(list, itertools.permutations(range(guides))))[1:]
    pairs = itertools.combinations(range(guides), 2)
    return [[{one: other, other: one}.get(guide, guide) for guide in range(guides)] for one, other in pairs]


def costs_of(scenario: Scenario, capture: Capture, to_beat: Array | None = None) -> Array:
    probe, costs = Probe(any_room(scenario, capture), capture), []
    for _ in probe.run(TRIED_SOUNDINGS):
        costs.append(probe.cost())
        if to_beat is not None and len(costs) >= HOPELESS * len(to_beat) and np.all(to_beat[: len(costs)] < costs):
            break
    return np.array(costs)
