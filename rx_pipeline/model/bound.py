"""The Cramér-Rao bound on positions, path gains and the channel.

Each path's complex gain is a free parameter, so the carrier phase tells nothing about position.
The derivative of the samples by any parameter is a pilot vector times a vector over subcarriers,
so the Fisher matrix is the elementwise product of two small Gram matrices. A gain appears on one
waveguide only, and is eliminated there by a Schur complement.
"""

from typing import NamedTuple

import numpy as np

from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Array, Geometry

TIME = 2  # among a user's parameters, after x and y


class Bounds(NamedTuple):
    """Least mean squared errors, each (..., users)."""

    position_m2: Array  # x plus y
    gain: Array  # mean over the user's paths
    channel: Array  # mean over waveguides and occupied subcarriers


def cramer_rao(geometry: Geometry, position_m: Array, gain: Array, noise_power: float) -> Bounds:
    """The bounds for users at (..., users, 2) whose paths have the gains (..., users, antennas).

    The scenario's clock and framing add their offsets as unknowns. A user whose gains are all zero
    is silent: its bounds are infinite, and it costs the others nothing. Heights and antenna coordinates
    that the scenario calls uncertain are unknowns with Gaussian priors.
    """
    scenario, users = geometry.scenario, position_m.shape[-2]
    band, used = geometry.band, geometry.band.occupied
    atoms = band.steering(geometry.delay_samples(position_m))[..., used]
    terms = gain[..., None] * atoms
    delay_slope = -2j * np.pi * band.numbers[used] / len(used)
    in_space = geometry.delay_gradient_s_m(position_m) * band.width_hz
    gradient = _delay_slopes(geometry, in_space)
    sending = np.asarray(gain.any(axis=-1))
    pilots = waveform.pilot_matrix(scenario)[:users]
    shared_pilots = [pilots] * gradient.shape[-1]
    if scenario.fits_frequency_offset:
        shared_pilots.append(1j * pilots * (np.arange(pilots.shape[1]) - (pilots.shape[1] - 1) / 2))
    # Shared parameters, user by user: those of `_delay_slopes`, then the frequency offset if unknown.
    shared_pilot = np.stack(shared_pilots, axis=1).reshape(-1, pilots.shape[1])
    each = len(shared_pilots)

    information: Array = np.zeros(())
    eliminated = []
    for antennas in geometry.antennas_by_guide():
        shape = np.einsum("...nq,...nl->...ql", gradient[..., antennas, :], terms[..., antennas, :]) * delay_slope
        if scenario.fits_frequency_offset:
            shape = np.concatenate([shape, terms[..., antennas, :].sum(-2, keepdims=True)], axis=-2)
        own = atoms[..., antennas, :] * sending[..., None, None]
        count = own.shape[-2] * users
        vectors = np.concatenate([part.reshape(*part.shape[:-3], -1, used.sum()) for part in (own, shape)], -2)
        pilot = np.concatenate([pilots.repeat(own.shape[-2], axis=0), shared_pilot])
        overlap = vectors.conj() @ vectors.mT
        fisher = (pilot.conj() @ pilot.T) * overlap
        gain_cov = _inverse(fisher[..., :count, :count])
        follow = gain_cov @ fisher[..., :count, count:]  # how the best gains follow a shared parameter
        information = information + 2 * (fisher[..., count:, count:] - fisher[..., count:, :count] @ follow).real
        eliminated.append((overlap, gain_cov, follow))

    tie, has_prior = _tie(geometry, in_space, each)
    shared_cov = tie @ _inverse(tie.mT @ information @ tie + noise_power * np.diag(has_prior)) @ tie.mT
    position = np.diagonal(shared_cov, 0, -2, -1).reshape(*sending.shape, each)[..., :2].sum(-1)
    errors = [_propagate(*guide, shared_cov, users, gradient.shape[-1]) for guide in eliminated]
    gain_error, channel_error = np.sum(errors, axis=0)
    relative = position, gain_error / gain.shape[-1], channel_error / (len(eliminated) * used.sum())
    return Bounds(*(np.where(sending, bound * noise_power, np.inf) for bound in relative))


def _inverse(matrix: Array) -> Array:
    """Inverts a Gram matrix scaled to a unit diagonal. What it cannot tell apart gets a huge variance."""
    diagonal = np.abs(np.diagonal(matrix, 0, -2, -1))
    scale = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    outer = scale[..., :, None] * scale[..., None, :]
    return np.asarray(np.linalg.inv(matrix * outer + 1e-13 * np.eye(matrix.shape[-1])) * outer)


def _delay_slopes(geometry: Geometry, in_space: Array) -> Array:
    """Each delay's derivative by x and y, and by what else is unknown: time offset, height, and its own error."""
    scenario, antennas = geometry.scenario, len(geometry.antenna_m)
    slopes = [in_space[..., :2]]
    if scenario.fits_time_offset:
        slopes.append(np.ones_like(in_space[..., :1]))
    if scenario.area.user_height_sd_m:
        slopes.append(in_space[..., 2:])
    if geometry.survey_sd_m.any():
        slopes.append(np.broadcast_to(np.eye(antennas), (*in_space.shape[:-1], antennas)))
    return np.concatenate(slopes, axis=-1)


def _tie(geometry: Geometry, in_space: Array, each: int) -> tuple[Array, Array]:
    """Maps independent unknowns to the users' parameters, and says which have a prior, of variance one."""
    scenario, (*batch, users, antennas, _) = geometry.scenario, in_space.shape
    own = np.eye(users * each).reshape(users * each, users, each)
    free, uncertain, first = [own[..., :TIME]], [], TIME
    if scenario.fits_frequency_offset:
        free += own[..., TIME], own[..., -1]
    elif scenario.receiver.clock == "free":
        free.append(own[..., TIME])
    elif scenario.fits_time_offset:
        free.append(own[..., TIME].sum(axis=1))
    if scenario.fits_time_offset:
        first += 1
    if scenario.area.user_height_sd_m:
        uncertain.append(own[..., first] * scenario.area.user_height_sd_m)
        first += 1
    columns = [part.reshape(len(own), -1) for part in (*free, *uncertain)]
    if geometry.survey_sd_m.any():  # an antenna that has moved delays each user's path by its own amount
        moved = -in_space * geometry.survey_sd_m[:, None]
        by_antenna = np.einsum("pkn,...kna->...pna", own[..., first : first + antennas], moved)
        columns.append(by_antenna.reshape(*batch, len(own), -1))
    has_prior = np.concatenate([np.full(part.shape[-1], index >= len(free)) for index, part in enumerate(columns)])
    return np.concatenate([np.broadcast_to(part, (*batch, *part.shape[-2:])) for part in columns], -1), has_prior


def _propagate(
    overlap: Array, gain_cov: Array, follow: Array, shared_cov: Array, users: int, shaping: int
) -> tuple[Array, Array]:
    """Each user's summed gain and channel error on one waveguide. `shaping` parameters change the channel."""
    count, shared = follow.shape[-2:]
    lift = np.concatenate([-follow, np.broadcast_to(np.eye(shared), shared_cov.shape)], axis=-2)
    cov = lift @ shared_cov @ lift.conj().mT
    cov[..., :count, :count] += gain_cov
    owner = np.concatenate([np.arange(count) // (count // users), np.arange(shared) // (shared // users)])
    owner[count:][np.arange(shared) % (shared // users) >= shaping] = -1
    mine = (owner == np.arange(users)[:, None]).astype(float)
    gain_error = np.diagonal(cov, 0, -2, -1).real[..., :count] @ mine[:, :count].T
    return gain_error, ((mine @ (overlap * cov.conj()).real) * mine).sum(-1)
