"""Expectation propagation between the pilots' linear model and each user's parametric channel.

With least-squares channels ĥ, their error covariance R across users, and a Gaussian prior (m, v) for each
user, let W = (R + diag v)⁻¹. The linear estimate with user k's own prior divided out is

    extrinsic mean = m_k + [W (ĥ − m)]_k / W_kk        extrinsic variance = 1 / W_kk − v_k

on every waveguide and subcarrier alike. The denoiser (delays, then position) turns it into a channel and
a variance, and that with the extrinsic message divided out is the next prior.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, Rows, at, conj, put, splat, total, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.linalg import add_scaled, clear, copy, energy, invert
from rx_pipeline.stages.frame import ABSENT, Frame, message_var

DAMPING = 0.7  # the new message's share
SETTLED = 0.02  # a prior that moves the message by less than this share of its variance changes nothing
COUPLING = 1.01  # pilots whose separation raises the noise less than this count as orthogonal


class Ep(Struct):
    coupled: bool
    prior: Rows  # (users, guides, subcarriers)
    prior_var: Array
    precision: Rows  # W
    message: Rows  # (subcarriers,): one new message, before it is damped


def make_ep(frame: Frame) -> Ep:
    users, setup = len(frame.power), frame.setup
    noise_gain = (frame.pilot_gram.diagonal() * frame.pilot_cov.diagonal()).real
    return Ep(
        coupled=noise_gain.max() > COUPLING,
        prior=zero_rows(users, setup.guides, setup.subcarriers),
        prior_var=np.zeros(users),
        precision=zero_rows(users, users),
        message=zero_rows(setup.subcarriers),
    )


@kernel
def first_message(ep: Ep, frame: Frame) -> None:
    """Starts from priors of mean zero and the data's power."""
    seen = frame.least_squares.channel
    for user in range(len(seen)):
        noise_var = frame.noise_var * frame.pilot_cov[user, user].real
        if ep.coupled:
            # Where noise hides a user, its power is still uncertain by the noise energy's spread.
            hidden = 2 * noise_var / np.sqrt(frame.setup.guides * frame.setup.used)
            ep.prior_var[user] = max(_mean_power(frame, seen[user]) - noise_var, hidden)
            for guide in range(frame.setup.guides):
                clear(ep.prior[user, guide])
        else:  # W is diagonal, so the message is the least-squares channel whatever the prior
            for guide in range(frame.setup.guides):
                copy(frame.extrinsic.channel[user, guide], seen[user, guide])
            frame.extrinsic.weight[user, user] = 1 / noise_var
            frame.power[user] = _mean_power(frame, seen[user])
    if ep.coupled:
        _send_messages(ep, frame, first=True)


@kernel
def next_message(ep: Ep, frame: Frame) -> bool:
    """Feeds the denoised channels back. Returns whether the message changed enough for another pass."""
    for user in range(len(ep.prior)):
        _update_prior(ep, frame, user)
    return _send_messages(ep, frame, first=False) > SETTLED


@inline
def _mean_power(frame: Frame, channels: Rows) -> float:
    summed = 0.0
    for guide in range(len(channels)):
        summed += energy(channels[guide])
    return summed / (len(channels) * frame.setup.used)


@inline
def _update_prior(ep: Ep, frame: Frame, user: int) -> None:
    fixes, setup = frame.fixes, frame.setup
    share = fixes.channel_var[user] / message_var(frame, user)
    if fixes.status[user] == ABSENT:  # it may yet hide under the message's noise
        share = max(share, setup.limits.presence / (setup.guides * setup.used))
    if share >= 1:  # the extrinsic precision would be negative: keep the old prior
        return
    ep.prior_var[user] = share * message_var(frame, user) / (1 - share)
    for guide in range(setup.guides):
        denoised, message = fixes.channel[user, guide], frame.extrinsic.channel[user, guide]
        for b in range(len(message)):
            ep.prior[user, guide, b] = (denoised[b] * setup.occupied[b] - message[b] * share) * (1 / (1 - share))


@kernel
def _send_messages(ep: Ep, frame: Frame, first: bool) -> float:
    """Returns the largest squared change of a user's message, over its variance. The `first` is not damped."""
    damping = 1.0 if first else DAMPING
    users, setup, extrinsic = len(ep.prior), frame.setup, frame.extrinsic
    for user in range(users):
        for other in range(users):
            put(ep.precision[user], other, frame.pilot_cov[user, other] * frame.noise_var)
        put(ep.precision[user], user, at(ep.precision[user], user) + ep.prior_var[user])
    invert(ep.precision, users)
    largest = 0.0
    for user in range(users):
        own = 1 / at(ep.precision[user], user).real
        # No message can beat the matched filter; this also catches cancellation at very high SNR.
        variance = max(own - ep.prior_var[user], 1 / frame.least_squares.weight[user, user].real)
        moved = 0.0
        for guide in range(setup.guides):
            _extrinsic_mean(ep, frame, user, guide, own, priors_have_means=not first)
            moved += _blend(extrinsic.channel[user, guide], ep.message, damping)
        if not first:
            variance = damping * variance + (1 - damping) * message_var(frame, user)
        extrinsic.weight[user, user] = 1 / variance
        frame.power[user] = _mean_power(frame, extrinsic.channel[user])
        largest = max(largest, moved / (setup.guides * setup.used * variance))
    return largest


@inline
def _extrinsic_mean(ep: Ep, frame: Frame, user: int, guide: int, own: float, priors_have_means: bool) -> None:
    copy(ep.message, ep.prior[user, guide])
    for other in range(len(ep.prior)):
        factor = at(ep.precision[user], other) * own
        add_scaled(ep.message, frame.least_squares.channel[other, guide], factor)
        if priors_have_means:
            add_scaled(ep.message, ep.prior[other, guide], -factor)


@inline
def _blend(old: Rows, new: Rows, damping: float) -> float:
    """Moves `old` towards `new`, and returns their squared distance."""
    distance = splat(0j)
    for b in range(len(old)):
        change = new[b] - old[b]
        distance += conj(change) * change
        old[b] = new[b] - change * (1 - damping)
    return float(total(distance).real)
