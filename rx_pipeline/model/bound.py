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


class Bounds(NamedTuple):
    """Least mean squared errors, each (..., users)."""

    position_m2: Array  # x plus y
    gain: Array  # mean over the user's paths
    channel: Array  # mean over waveguides and occupied subcarriers


def cramer_rao(geometry: Geometry, position_m: Array, gain: Array, noise_power: float) -> Bounds:
    """The bounds for users at (..., users, 2) whose paths have the gains (..., users, antennas).

    The scenario's clock and framing add their offsets as unknowns. A user whose gains are all zero
    is silent: its bounds are infinite, and it costs the others nothing.
    """
    scenario, users = geometry.scenario, position_m.shape[-2]
    used = waveform.occupied(scenario)
    atoms = waveform.steering(scenario, geometry.delay_samples(position_m))[..., used]
    terms = gain[..., None] * atoms
    delay_slope = -2j * np.pi * waveform.subcarrier_numbers(scenario)[used] / scenario.radio.subcarriers
    gradient = geometry.delay_gradient_s_m(position_m) * scenario.radio.sample_rate_hz
    if scenario.fits_time_offset:
        gradient = np.concatenate([gradient, np.ones_like(gradient[..., :1])], axis=-1)
    sending = np.asarray(gain.any(axis=-1))
    pilots = waveform.pilot_matrix(scenario)[:users]
    shared_pilots = [pilots] * gradient.shape[-1]
    if scenario.receiver.clock == "free":
        shared_pilots.append(1j * pilots * (np.arange(pilots.shape[1]) - (pilots.shape[1] - 1) / 2))
    # Shared parameters, user by user: x, y, then the time offset and the frequency offset if unknown.
    shared_pilot = np.stack(shared_pilots, axis=1).reshape(-1, pilots.shape[1])
    each = len(shared_pilots)

    information: Array = np.zeros(())
    eliminated = []
    for antennas in geometry.antennas_by_guide():
        shape = np.einsum("...nq,...nl->...ql", gradient[..., antennas, :], terms[..., antennas, :]) * delay_slope
        if scenario.receiver.clock == "free":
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

    tie = _common_offset(users) if scenario.fits_time_offset and each == 3 else np.eye(users * each)
    shared_cov = tie @ _inverse(tie.T @ information @ tie) @ tie.T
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


def _common_offset(users: int) -> Array:
    """Maps (x, y) for each user and one time offset to (x, y, offset) for each user."""
    return np.hstack([np.kron(np.eye(users), np.eye(3, 2)), np.tile([0.0, 0, 1], users)[:, None]])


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
