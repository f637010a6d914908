"""Calibration from a walk: the corrections that make people's paths fit, wherever those people were.

Gauss-Newton steps on all corrections at once lead near the answer. Then only those that the walk really shows are
kept, so that the others add no noise, and what the walk cannot determine stays as it was.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from rx_pipeline.commissioning.capture import Capture
from rx_pipeline.commissioning.probe import Probe, any_room
from rx_pipeline.conditions import Finding
from rx_pipeline.front.frames.images import Images
from rx_pipeline.model.geometry import Array
from rx_pipeline.model.loading import unchecked
from rx_pipeline.watch.causes import name_corrections
from rx_pipeline.watch.unknowns import BY_CHANCE, Unknowns, choose

MOST_STEPS = 10
SETTLED = 4.0  # a step that explains a smaller chi-square is the last
LEAST_IMAGE = 0.01  # of the noise


class Calibration(NamedTuple):
    corrections: Array  # zero where none is made
    cov: Array  # with all of them unknown
    named: list[Finding]  # those that are made
    images: Array  # (waveguides,): β of y = x + β x*, zero where none is corrected
    image_deviation: Array
    residual_m: tuple[float, float]  # of the delays, before and after: NaN if nobody has a sure fix


def calibrate(unknowns: Unknowns, capture: Capture, start: Array | None, advance: Callable[[int], None]) -> Calibration:
    """A `start` must be within about half a sample. Calls `advance` up to `MOST_STEPS` + 3 times."""

    def gather(corrections: Array, images: Array, *, white: bool = False) -> tuple[Probe, Array, Array]:
        """With the score and information, as seen from the scenario as it stands. No calibration cures a leak."""
        advance(1)
        site = any_room(unknowns.corrected(corrections, images), capture)
        probe = Probe(unchecked(site, {"receiver.echoes": False}) if white else site, capture).gather()
        score, information = unknowns.equations(probe.back.watcher.evidence)
        return probe, (score + information @ corrections) * curable, information * np.outer(curable, curable)

    groups = [group for group in unknowns.groups() if group.kind != "leak"]
    curable, prior = np.hstack([group.columns for group in groups]).any(axis=1), np.diag(unknowns.prior_sd**-2)
    corrections, images = 0 * unknowns.prior_sd, np.zeros(unknowns.guides, complex)
    before, score, information = gather(corrections, images)
    latest, has_image = before, _image_share(before.images) > LEAST_IMAGE
    if start is not None:
        # The echo model takes a path that is well late for an echo, and has no slope towards it. Least squares has.
        _, score, information = gather(start, images, white=True)
        latest, score, information = gather(corrections := np.linalg.solve(information + prior, score), images)
    for _ in range(MOST_STEPS):
        step = np.linalg.solve(information + prior, score) - corrections
        unbalanced = np.any(has_image & (_image_share(latest.images) > LEAST_IMAGE / 10))
        if step @ (information + prior) @ step < SETTLED + len(step) / 8 and not unbalanced:
            break
        corrections, images = corrections + step, images + has_image * latest.images.estimate()
        latest, score, information = gather(corrections, images)
    needed, chosen = choose(groups, score, information, latest.back.watcher.evidence)
    after = gather(chosen, images)[0] if chosen.any() or images.any() else before
    first_m, last_m = (unknowns.residual_m(probe.back.watcher.evidence) for probe in (before, after))
    named, image_deviation = name_corrections(unknowns, chosen, needed), (after.images.energy + 1e-30) ** -0.5
    return Calibration(chosen, np.linalg.inv(information + prior), named, images, image_deviation, (first_m, last_m))


def _image_share(images: Images) -> Array:
    """How much of each waveguide's noise is surely an image."""
    return np.asarray((np.abs(images.estimate() * images.correlation) + np.log(BY_CHANCE)) / (images.noise + 1e-30))
