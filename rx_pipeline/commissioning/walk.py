"""Calibration from a walk: the corrections that make people's paths fit, wherever those people were.

Gauss-Newton steps on all corrections at once lead near the answer. Then only those that the walk really shows are
kept, so that the others add no noise, and what the walk cannot determine stays as it was.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from rx_pipeline.commissioning.capture import Capture
from rx_pipeline.commissioning.equations import Equations, gather
from rx_pipeline.commissioning.probe import probe_any_room
from rx_pipeline.commissioning.unknowns import OFFSET_SD, Group, Unknowns
from rx_pipeline.model.geometry import Array

MOST_STEPS = 10
SETTLED = 4.0  # a step that explains a smaller chi-square is the last
BY_CHANCE = 1e-4  # that a correction is made which the site does not need
LEAST_RESPONSE = 1.0  # the chi-square for each observation that makes a response worth correcting
DETERMINED = 0.1  # of a prior's deviation
LEAST_IMAGE = 0.01  # of the noise


class Calibration(NamedTuple):
    corrections: Array  # zero where none is made
    deviation: Array  # of each, with all others unknown too
    common_offset_sd: float
    reference_guide: int | None  # that the offsets count from, if their mean is unknown
    needed: list[Group]  # the most telling first
    images: Array  # (waveguides,): β of y = x + β x*, zero where none is corrected
    image_deviation: Array
    before: Equations
    after: Equations


def calibrate(unknowns: Unknowns, capture: Capture, start: Array, advance: Callable[[int], None]) -> Calibration:
    """`start` must be within about half a sample. Calls `advance` up to `MOST_STEPS` + 3 times."""

    def equations_at(corrections: Array, images: Array, *, white: bool = False) -> Equations:
        advance(1)
        return gather(probe_any_room(unknowns.corrected(corrections, images), capture), unknowns, white=white)

    corrections, images, prior = start, np.zeros(unknowns.guides, complex), np.diag(unknowns.prior_sd**-2)
    before = equations = equations_at(0 * start, images)
    if start.any() or before.misplaced:
        # The echo model takes a path that is well late for an echo, and has no slope towards it. Least squares has.
        plain = equations_at(start, images, white=True)
        corrections = start + np.linalg.solve(plain.information + prior, plain.score - prior @ start)
        equations = equations_at(corrections, images)
    has_image = _image_share(before) > LEAST_IMAGE
    for _ in range(MOST_STEPS):
        pull = equations.score - prior @ corrections
        step = np.linalg.solve(equations.information + prior, pull)
        if step @ pull < SETTLED + len(step) and not np.any(has_image & (_image_share(equations) > LEAST_IMAGE / 10)):
            break
        corrections, images = corrections + step, images + has_image * _image(equations)
        equations = equations_at(corrections, images)
    # The parabola that the last step was taken on, seen from the scenario as it stands.
    score, information = equations.score + equations.information @ corrections, equations.information
    needed = _choose(unknowns.groups(), score, information, equations.observations)
    chosen, _ = _fit(needed, score, information)
    after = equations_at(chosen, images) if chosen.any() or images.any() else before
    return Calibration(
        chosen,
        *_deviations(unknowns, information + prior, chosen),
        needed,
        images,
        1 / np.sqrt(after.image.energy + 1e-30),
        before,
        after,
    )


def _deviations(unknowns: Unknowns, precision: Array, chosen: Array) -> tuple[Array, float, int | None]:
    """Of each correction, and of the offsets' mean. If that is all but unknown, offsets count from one that stays."""
    cov, offsets = np.linalg.inv(precision), np.arange(unknowns.guides) * unknowns.each + unknowns.OFFSET
    common_sd = float(np.sqrt(cov[np.ix_(offsets, offsets)].mean()))
    reference = None
    if common_sd > DETERMINED * OFFSET_SD and not chosen[offsets].all():
        held = offsets[reference := int(np.argmin(chosen[offsets] != 0))]
        cov, variance = cov - np.outer(cov[held], cov[held]) / cov[held, held], cov[held, held]
        cov[held, held] = variance
    return np.sqrt(cov.diagonal().clip(0)), common_sd, reference


def _image(equations: Equations) -> Array:
    return np.asarray(equations.image.correlation / (equations.image.energy + 1e-30))


def _image_share(equations: Equations) -> Array:
    """How much of each waveguide's noise is surely an image."""
    explained = np.abs(_image(equations) * equations.image.correlation)
    return np.asarray((explained + np.log(BY_CHANCE)) / (equations.image.noise + 1e-30))


def _fit(groups: list[Group], score: Array, information: Array) -> tuple[Array, float]:
    """The best corrections of these groups alone, and the chi-square that they explain."""
    columns = np.hstack([np.zeros((len(score), 0)), *(group.columns for group in groups)])
    amounts = np.linalg.solve(columns.T @ information @ columns + np.eye(columns.shape[1]), columns.T @ score)
    return columns @ amounts, float(score @ columns @ amounts)


def _choose(groups: list[Group], score: Array, information: Array, observations: float) -> list[Group]:
    """Adds or drops one group at a time, while that explains more than it costs."""

    def worth(indices: frozenset[int]) -> float:
        chosen = [groups[index] for index in indices]
        prices = [chdtri(group.columns.shape[1], BY_CHANCE) for group in chosen]
        prices += [LEAST_RESPONSE * observations for group in chosen if group.kind == "response"]
        return float(_fit(chosen, score, information)[1] - sum(prices))

    chosen, everything = frozenset[int](), range(len(groups))
    while True:
        moves = [chosen ^ {index} for index in everything]
        moves += [chosen ^ {old, new} for old in chosen for new in everything if new not in chosen]
        if worth(best := max(moves, key=worth)) <= worth(chosen) + 1e-6:
            return [groups[index] for index in sorted(chosen, key=lambda index: worth(chosen - {index}))]
        chosen = best
