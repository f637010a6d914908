"""The normal equations of a walk for the corrections, with every gain and every pose eliminated.

A sounding on one waveguide is h = A g + noise + echoes. With P the inverse covariance of the last two, and
A projected out of it, a change D of the channel has the score 2 Re(Dᴴ P h) and the information 2 Re(Dᴴ P D).
"""

from collections import Counter
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from rx_pipeline.commissioning.probe import Probe
from rx_pipeline.commissioning.unknowns import Unknowns
from rx_pipeline.estimate import Estimate
from rx_pipeline.front.frames.images import Images
from rx_pipeline.model.geometry import Array, Geometry
from rx_pipeline.sounding import ABSENT, AMBIGUOUS
from rx_pipeline.watch.evidence import LASTING_IN_ECHOES, LASTING_IN_THE_OPEN, NEW_PLACE_M
from rx_pipeline.watch.findings import HARMLESS
from rx_pipeline.watch.residuals import TOLERATED_M

REVERBERANT = 0.02  # the echoes' share of the power from which errors last, as they do in a room


class Equations(NamedTuple):
    score: Array  # (unknowns,)
    information: Array
    observations: float  # their summed weights
    delay_residual_m: float  # root mean square, of what no pose accounts for
    leftover_db: float  # what the direct paths leave, over the noise
    image: Images
    echo_share: float
    misplaced: bool  # whether the receiver would say that the paths do not fit the site


class _Residual(NamedTuple):
    """By each antenna's delay, and then by each waveguide's response."""

    score: Array
    information: Array
    misfit: float  # the whitened leftover, over what it should be
    leftover: float  # the same without the echo model


def gather(probe: Probe, unknowns: Unknowns, *, white: bool = False) -> Equations:
    """With `white`, P takes the echoes for noise."""
    geometry, antennas = Geometry(probe.scenario), len(probe.geometry.guide_of)
    size = antennas + unknowns.guides * len(unknowns.log_response)
    score, information = np.zeros(size), np.zeros((size, size))
    log_response = unknowns.log_response_on(probe.geometry.band)
    visits, observations, squares, leftovers = Counter[tuple[int, ...]](), 0.0, [], []
    survey_var = (geometry.survey_sd_m * geometry.samples_per_m) ** 2
    for estimate in probe.run():
        probe.note_images()
        for user in [user for user in probe.fresh if probe.own_status[user] not in (ABSENT, AMBIGUOUS)]:
            residual = _residual(probe, None if white else probe.echo_precision(user), log_response, estimate, user)
            by_delay = residual.information.diagonal()[:antennas].clip(1e-9)
            surveyed = np.mean(by_delay * survey_var)
            lasting = surveyed + (LASTING_IN_ECHOES if probe.echo_share() > REVERBERANT else LASTING_IN_THE_OPEN)
            place = user, *(estimate.position_m[user] // NEW_PLACE_M).astype(int).tolist()
            weight = 1 / (1 + lasting * visits[place]) / max(residual.misfit, 1) / (1 + surveyed)
            visits[place] += 1
            score, information = score + weight * residual.score, information + weight * residual.information
            observations += weight
            squares.append(np.sum(residual.score[:antennas] ** 2 / by_delay) / by_delay.sum())
            leftovers.append(residual.leftover)
    # No survey is exact, and echoes lean a little one way, so each delay has a small error that no walk averages out.
    floor_var = HARMLESS**2 * (observations + 1e-9) / information.diagonal()[:antennas].clip(1e-9) + survey_var
    floor_var += (TOLERATED_M * geometry.samples_per_m / 4) ** 2
    score, information = _eliminate(score, information, np.eye(size, antennas), 1 / floor_var)
    by_unknown = np.eye(unknowns.guides * unknowns.each).reshape(unknowns.guides, unknowns.each, -1)
    slopes = np.vstack([unknowns.delay_slopes.reshape(antennas, -1), *by_unknown[:, unknowns.RESPONSE]])
    return Equations(
        score=slopes.T @ score,
        information=slopes.T @ information @ slopes,
        observations=observations,
        delay_residual_m=np.sqrt(np.median(squares or [np.nan])) / geometry.samples_per_m,
        leftover_db=10 * np.log10(np.median(leftovers or [np.nan])),
        image=probe.images,
        echo_share=probe.echo_share(),
        misplaced="site-mismatch" in probe.kinds_found(),
    )


def _residual(probe: Probe, precisions: Array | None, log_response: Array, estimate: Estimate, user: int) -> _Residual:
    """Its delays count in the scenario's samples."""
    scenario, geometry = probe.scenario, probe.geometry
    band, used, antennas, channels = geometry.band, geometry.band.occupied, len(geometry.guide_of), probe.channels(user)
    all_atoms = band.steering(estimate.delay_s[user] * band.width_hz) * used
    slope = -2j * np.pi * band.offset_hz / scenario.radio.sample_rate_hz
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
        shapes = np.column_stack([atoms * gain * slope[:, None], (log_response * (atoms @ gain)).T, heard])
        gram = (shapes.conj().T @ (weighed(shapes) - weighed_atoms @ (to_gains @ shapes))).real
        scores.append(2 * gram[:-1, -1])
        informations.append(2 * gram[:-1, :-1])
        misfit, leftover = misfit + gram[-1, -1], leftover + np.sum(np.abs(heard - atoms @ gain) ** 2)
    is_delay = np.concatenate([np.arange(len(part)) < len(part) - len(log_response) for part in scores])
    order = np.argsort(~is_delay, kind="stable")
    in_space = geometry.delay_gradient_s_m(estimate.position_m[user]) * scenario.radio.sample_rate_hz
    by_pose = np.pad(np.column_stack([in_space, np.ones(antennas)]), [(0, len(order) - antennas), (0, 0)])
    free, fixed = 1e-6, 1e18
    by_height = 1 / (scenario.area.user_height_sd_m**2 + 1 / fixed)
    prior = free, free, by_height, free if scenario.fits_time_offset else fixed
    score, information = np.concatenate(scores)[order], block_diag(*informations)[order][:, order]
    dimensions = len(channels) * used.sum() - antennas
    return _Residual(
        *_eliminate(score, information, by_pose, np.array(prior)), misfit / dimensions, leftover / dimensions
    )


def _eliminate(score: Array, information: Array, directions: Array, precision: Array) -> tuple[Array, Array]:
    """What is left when unknown amounts of these directions, with priors of these precisions, may be added."""
    response = information @ directions
    follow = np.linalg.solve(directions.T @ response + np.diag(precision), response.T)
    return score - follow.T @ (directions.T @ score), information - response @ follow
