"""The normal equations of a walk for the corrections, with every gain and every pose eliminated.

A look at one user on one waveguide is h = A g + noise + echoes. With P the inverse covariance of the last two, and
A projected out of it, a change D of the channel has the score 2 Re(Dᴴ P h) and the information 2 Re(Dᴴ P D).
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from rx_pipeline.commissioning.capture import Capture
from rx_pipeline.commissioning.probe import Image, Probe
from rx_pipeline.commissioning.unknowns import Unknowns
from rx_pipeline.estimate import Estimate
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Array
from rx_pipeline.stages.frame import ABSENT, AMBIGUOUS
from rx_pipeline.stages.watch.evidence import LASTING_IN_ECHOES, LASTING_IN_THE_OPEN, NEW_PLACE_M
from rx_pipeline.stages.watch.findings import HARMLESS
from rx_pipeline.stages.watch.look import TOLERATED_M

ROOMY = 0.02  # the echoes' share of the power from which errors last, as they do in a room


class Equations(NamedTuple):
    score: Array  # (unknowns,)
    information: Array
    looks: float  # their summed weights
    delay_residual_m: float  # root mean square, of what no pose accounts for
    leftover_db: float  # what the direct paths leave, over the noise
    image: Image
    echo_share: float


class _Look(NamedTuple):
    """By each antenna's delay, and then by each waveguide's response."""

    score: Array
    information: Array
    misfit: float  # the whitened leftover, over what it should be
    leftover: float  # the same without the echo model


def gather(probe: Probe, unknowns: Unknowns, capture: Capture) -> Equations:
    geometry, antennas = probe.geometry, len(probe.geometry.guide_of)
    size = antennas + unknowns.guides * len(unknowns.log_response)
    score, information, images = np.zeros(size), np.zeros((size, size)), np.zeros((3, unknowns.guides), complex)
    visits, looks, squares, leftovers = Counter[tuple[int, ...]](), 0.0, [], []
    survey_var = (geometry.survey_sd_m * geometry.samples_per_m) ** 2
    for estimate in probe.run(capture):
        images += probe.image()
        channels = probe.channels()
        for user in np.flatnonzero(~np.isin(probe.own_status(), [ABSENT, AMBIGUOUS])).tolist():
            look = _look(probe, unknowns, estimate, user, channels[user])
            by_delay = look.information.diagonal()[:antennas].clip(1e-9)
            surveyed = np.mean(by_delay * survey_var)
            lasting = surveyed + (LASTING_IN_ECHOES if probe.echo_share() > ROOMY else LASTING_IN_THE_OPEN)
            place = user, *(estimate.position_m[user] // NEW_PLACE_M).astype(int).tolist()
            weight = 1 / (1 + lasting * visits[place]) / max(look.misfit, 1) / (1 + surveyed)
            visits[place] += 1
            score, information, looks = (
                score + weight * look.score,
                information + weight * look.information,
                looks + weight,
            )
            squares.append(np.sum(look.score[:antennas] ** 2 / by_delay) / by_delay.sum())
            leftovers.append(look.leftover)
    # No survey is exact, and echoes lean a little one way, so each delay has a small error that no walk averages out.
    floor_var = HARMLESS**2 * (looks + 1e-9) / information.diagonal()[:antennas].clip(1e-9) + survey_var
    floor_var += (TOLERATED_M * geometry.samples_per_m / 4) ** 2
    score, information = _eliminate(score, information, np.eye(size, antennas), 1 / floor_var)
    by_response = np.eye(unknowns.guides * unknowns.each).reshape(unknowns.guides, unknowns.each, -1)[
        :, unknowns.RESPONSE
    ]
    slopes = np.vstack([unknowns.delay_slopes.reshape(antennas, -1), *by_response])
    correlation, energy, noise = images
    return Equations(
        score=slopes.T @ score,
        information=slopes.T @ information @ slopes,
        looks=looks,
        delay_residual_m=np.sqrt(np.median(squares or [np.nan])) / geometry.samples_per_m,
        leftover_db=10 * np.log10(np.median(leftovers or [np.nan])),
        image=Image(correlation, energy.real, noise.real),
        echo_share=probe.echo_share(),
    )


def _look(probe: Probe, unknowns: Unknowns, estimate: Estimate, user: int, channels: Array) -> _Look:
    scenario, geometry, precisions = probe.scenario, probe.geometry, probe.echo_precision(user)
    used, antennas = waveform.occupied(scenario), len(geometry.guide_of)
    all_atoms = waveform.steering(scenario, estimate.delay_s[user] * scenario.radio.sample_rate_hz) * used
    slope = -2j * np.pi * waveform.subcarrier_numbers(scenario) / scenario.radio.subcarriers
    scores, informations, misfit, leftover = [], [], 0.0, 0.0
    for guide, own in enumerate(geometry.antennas_by_guide()):
        atoms, heard = all_atoms[own].T, channels[guide]

        def weighed(vectors: Array, guide: int = guide) -> Array:
            return vectors if precisions is None else precisions[guide] @ vectors

        weighed_atoms, ridge = weighed(atoms), 0.1 / max(np.mean(np.abs(heard) ** 2), 1)
        to_gains = np.linalg.solve(
            atoms.conj().T @ weighed_atoms + ridge * np.eye(atoms.shape[1]), weighed_atoms.conj().T
        )
        gain = to_gains @ heard
        shapes = np.column_stack([atoms * gain * slope[:, None], (unknowns.log_response * (atoms @ gain)).T, heard])
        gram = (shapes.conj().T @ (weighed(shapes) - weighed_atoms @ (to_gains @ shapes))).real
        scores.append(2 * gram[:-1, -1])
        informations.append(2 * gram[:-1, :-1])
        misfit, leftover = misfit + gram[-1, -1], leftover + np.sum(np.abs(heard - atoms @ gain) ** 2)
    is_delay = np.concatenate([np.arange(len(part)) < len(part) - len(unknowns.log_response) for part in scores])
    order = np.argsort(~is_delay, kind="stable")
    in_space = geometry.delay_gradient_s_m(estimate.position_m[user]) * scenario.radio.sample_rate_hz
    by_pose = np.pad(np.column_stack([in_space, np.ones(antennas)]), [(0, len(order) - antennas), (0, 0)])
    free, fixed = 1e-6, 1e18
    prior = (
        free,
        free,
        1 / (scenario.area.user_height_sd_m**2 + 1 / fixed),
        free if scenario.fits_time_offset else fixed,
    )
    score, information = np.concatenate(scores)[order], block_diag(*informations)[order][:, order]
    dimensions = len(channels) * used.sum() - antennas
    return _Look(*_eliminate(score, information, by_pose, np.array(prior)), misfit / dimensions, leftover / dimensions)


def _eliminate(score: Array, information: Array, directions: Array, precision: Array) -> tuple[Array, Array]:
    """What is left when unknown amounts of these directions, with priors of these precisions, may be added."""
    response = information @ directions
    follow = np.linalg.solve(directions.T @ response + np.diag(precision), response.T)
    return score - follow.T @ (directions.T @ score), information - response @ follow
