"""Expectation propagation between the pilots' linear model and each user's parametric channel.

With least-squares channels ĥ, their error covariance R across users, and a Gaussian prior (m, v) for each
user, let W = (R + diag v)⁻¹. The linear estimate with user k's own prior divided out is

    extrinsic mean = m_k + [W (ĥ − m)]_k / W_kk        extrinsic variance = 1 / W_kk − v_k

on every waveguide and subcarrier alike. The denoiser (delays, then position) turns it into a channel and
a variance, and that with the extrinsic message divided out is the next prior.
"""

import numpy as np

from rx_pipeline.front.frames.demodulator import Coupling
from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Rows, at, conj, put, splat, total, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.linalg import add_scaled, clear, invert
from rx_pipeline.numerics.small import assign_values
from rx_pipeline.paths import Setup
from rx_pipeline.sounding import ABSENT, Soundings, mean_power

DAMPING = 0.7  # the new message's share
SETTLED = 0.02  # a prior that moves the message by less than this share of its variance changes nothing
COUPLING = 1.01  # pilots whose separation raises the noise less than this count as orthogonal


class Ep(Struct):
    def __init__(self, setup: Setup, coupling: Coupling) -> None:
        users, self.coupling = len(coupling.gram), coupling
        self.prior = zero_rows(users, setup.guides, setup.subcarriers)
        self.prior_var = np.zeros(users)
        self.precision = zero_rows(users, users)  # W
        self.message = zero_rows(setup.subcarriers)  # one new message, before it is damped


@kernel
def first_message(ep: Ep, latest: Soundings) -> None:
    """Starts from priors of mean zero and the data's power."""
    for user in range(len(ep.prior)):
        noise_var = latest.measured_var[user]
        # Where noise hides a user, its power is still uncertain by the noise energy's spread.
        hidden = 2 * noise_var / np.sqrt(latest.setup.guides * latest.setup.used)
        ep.prior_var[user] = max(mean_power(latest, latest.measured[user]) - noise_var, hidden)
        for guide in range(latest.setup.guides):
            clear(ep.prior[user, guide])
    _send_messages(ep, latest, first=True)


@kernel
def next_message(ep: Ep, latest: Soundings) -> bool:
    """Feeds the denoised channels back. Returns whether the message changed enough for another pass."""
    for user in range(len(ep.prior)):
        _update_prior(ep, latest, user)
    return _send_messages(ep, latest, first=False) > SETTLED


@inline
def _update_prior(ep: Ep, latest: Soundings, user: int) -> None:
    fixes, setup = latest.fixes, latest.setup
    share = fixes.channel_var[user] / latest.message_var[user]
    if fixes.status[user] == ABSENT:  # it may yet hide under the message's noise
        share = max(share, setup.limits.presence / (setup.guides * setup.used))
    if share >= 1:  # the extrinsic precision would be negative: keep the old prior
        return
    ep.prior_var[user] = share * latest.message_var[user] / (1 - share)
    for guide in range(setup.guides):
        denoised, message = fixes.channel[user, guide], latest.message[user, guide]
        for b in range(len(message)):
            ep.prior[user, guide, b] = (denoised[b] * setup.occupied[b] - message[b] * share) * (1 / (1 - share))


@kernel
def _send_messages(ep: Ep, latest: Soundings, first: bool) -> float:
    """Returns the largest squared change of a user's message, over its variance. The `first` is not damped."""
    damping = 1.0 if first else DAMPING
    users, setup = len(ep.prior), latest.setup
    for user in range(users):
        for other in range(users):
            put(ep.precision[user], other, ep.coupling.cov[user, other] * latest.noise_var)
        put(ep.precision[user], user, at(ep.precision[user], user) + ep.prior_var[user])
    invert(ep.precision, users)
    largest = 0.0
    for user in range(users):
        own = 1 / at(ep.precision[user], user).real
        # No message can beat the matched filter; this also catches cancellation at very high SNR.
        variance = max(own - ep.prior_var[user], 1 / ep.coupling.weight[user, user].real)
        moved = 0.0
        for guide in range(setup.guides):
            _extrinsic_mean(ep, latest, user, guide, own, priors_have_means=not first)
            moved += _blend(latest.message[user, guide], ep.message, damping)
        if not first:
            variance = damping * variance + (1 - damping) * latest.message_var[user]
        latest.message_var[user] = variance
        latest.power[user] = mean_power(latest, latest.message[user])
        largest = max(largest, moved / (setup.guides * setup.used * variance))
    return largest


@inline
def _extrinsic_mean(ep: Ep, latest: Soundings, user: int, guide: int, own: float, priors_have_means: bool) -> None:
    assign_values(ep.message, ep.prior[user, guide])
    for other in range(len(ep.prior)):
        factor = at(ep.precision[user], other) * own
        add_scaled(ep.message, latest.measured[other, guide], factor)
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
