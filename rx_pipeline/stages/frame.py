"""What the stages hand to each other. Every array is allocated once and overwritten in each frame."""

import numpy as np

from rx_pipeline.jit.lanes import Array, Rows, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.stages.setup import Site

# What became of a user. All from UNEXPLAINED on are published as "degraded".
ABSENT, OK, UNEXPLAINED, AMBIGUOUS, OUTSIDE, CLOCK = range(6)


class Observation(Struct):
    """Noisy channels. Their errors are white over waveguides and subcarriers."""

    channel: Rows  # (users, guides, subcarriers)
    weight: Array  # (users, users): the inverse of the errors' covariance across users


class Lines(Struct):
    """Each channel's paths, in no particular order within a waveguide: all (users, antennas)."""

    delay: Array
    delay_var: Array
    gain: Array
    gain_var: Array


class Fixes(Struct):
    """The estimate for each user. It outlives the frame as the place where the next search starts."""

    status: Array
    pose: Array  # (users, 3)
    cov: Array  # (users, 3, 3)
    rival_spread: Array  # (users, 3): the part of `cov` that is due to other possible places; xx, xy, yy
    gain: Array  # (users, antennas), at the centre of the band
    channel: Rows  # (users, guides, subcarriers), null subcarriers included
    channel_var: Array
    misfit: Array  # energy that the channel leaves unexplained, in noise variances


class Frame(Struct):
    site: Site
    noise_var: Array  # (1,)
    frequency: Array  # (users,): carrier offsets in radians a sample
    pilot_gram: Array  # (users, users): X* Xᵀ
    pilot_cov: Array  # its inverse
    least_squares: Observation
    extrinsic: Observation  # EP's message to each user's denoiser; the weight is diagonal
    power: Array  # (users,): mean power of the extrinsic channel
    lines: Lines
    fixes: Fixes


def make_frame(site: Site, pilots: Array) -> Frame:
    users, antennas = len(pilots), len(site.guide_delay)
    gram = pilots.conj() @ pilots.T

    def channels() -> Rows:
        return zero_rows(users, site.guides, site.subcarriers)

    def per_path(kind: type) -> Array:
        return np.zeros((users, antennas), kind)

    return Frame(
        site=site,
        noise_var=np.ones(1),
        frequency=np.zeros(users),
        pilot_gram=gram,
        pilot_cov=np.linalg.inv(gram),
        least_squares=Observation(channels(), np.zeros_like(gram)),
        extrinsic=Observation(channels(), np.zeros_like(gram)),
        power=np.zeros(users),
        lines=Lines(per_path(float), per_path(float), per_path(complex), per_path(float)),
        fixes=Fixes(
            status=np.full(users, ABSENT, np.int64),
            pose=np.zeros((users, 3)),
            cov=np.zeros((users, 3, 3)),
            rival_spread=np.zeros((users, 3)),
            gain=per_path(complex),
            channel=channels(),
            channel_var=np.zeros(users),
            misfit=np.zeros(users),
        ),
    )
