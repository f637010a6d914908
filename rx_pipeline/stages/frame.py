"""What the stages hand to each other. Every array is allocated once and overwritten in each frame."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, Rows, zero_rows
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.numerics.linalg import clear, energy
from rx_pipeline.stages.setup import POSE_SIZE, YY, Setup, path_delay

# What became of a user. All from UNEXPLAINED on are published as "degraded".
ABSENT, OK, UNEXPLAINED, AMBIGUOUS, OUTSIDE, CLOCK = range(6)
NOBODY = -1  # in place of a user's number


class Observation(Struct):
    """Noisy channels. Their errors are white over subcarriers, and scaled to be equal on all waveguides."""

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
    pose: Array  # (users, POSE_SIZE)
    cov: Array  # (users, POSE_SIZE, POSE_SIZE)
    rival_spread: Array  # (users, 3): the part of `cov` that is due to other possible places; XX, XY, YY
    slack: Array  # (users, antennas): each path's delay beyond the pose's
    gain: Array  # (users, antennas), at the centre of the band
    channel: Rows  # (users, guides, subcarriers), null subcarriers included
    channel_var: Array
    misfit: Array  # energy that the channel leaves unexplained, in noise variances
    cleared_m: Array  # (users, 2): where the last search of the area found the user
    cleared_frames: Array  # how many more fixes near there need no search, as it found no rival


class Frame(Struct):
    setup: Setup
    noise_level: Array  # (guides,): relative, with a mean of one. The channels are divided by its root.
    frequency: Array  # (users,): carrier offsets in radians a sample
    pilot_gram: Array  # (users, users): X* Xᵀ
    pilot_cov: Array  # its inverse
    least_squares: Observation
    extrinsic: Observation  # EP's message to each user's denoiser; the weight is diagonal
    power: Array  # (users,): mean power of the extrinsic channel
    lines: Lines
    fixes: Fixes
    noise_var: float = variable(1.0)
    elapsed_s: float = variable(0.0)  # since the last frame that was kept
    slip: float = variable(0.0)  # samples by which its start was taken later than whole frame periods after that one's


def make_frame(setup: Setup, pilots: Array) -> Frame:
    users, antennas = len(pilots), setup.antennas
    gram = pilots.conj() @ pilots.T

    def channels() -> Rows:
        return zero_rows(users, setup.guides, setup.subcarriers)

    def per_path(kind: type) -> Array:
        return np.zeros((users, antennas), kind)

    return Frame(
        setup=setup,
        noise_level=np.ones(setup.guides),
        frequency=np.zeros(users),
        pilot_gram=gram,
        pilot_cov=np.linalg.inv(gram),
        least_squares=Observation(channels(), np.zeros_like(gram)),
        extrinsic=Observation(channels(), np.zeros_like(gram)),
        power=np.zeros(users),
        lines=Lines(per_path(float), per_path(float), per_path(complex), per_path(float)),
        fixes=Fixes(
            status=np.full(users, ABSENT, np.int64),
            pose=np.zeros((users, POSE_SIZE)),
            cov=np.zeros((users, POSE_SIZE, POSE_SIZE)),
            rival_spread=np.zeros((users, YY + 1)),
            slack=per_path(float),
            gain=per_path(complex),
            channel=channels(),
            channel_var=np.zeros(users),
            misfit=np.zeros(users),
            cleared_m=np.zeros((users, 2)),
            cleared_frames=np.zeros(users, np.int64),
        ),
    )


@inline
def message_var(frame: Frame, user: int) -> float:
    return float(1 / frame.extrinsic.weight[user, user].real)


@inline
def is_heard(frame: Frame, user: int) -> bool:
    """Whether the user's message holds more than noise usually does."""
    setup = frame.setup
    return bool(frame.power[user] * setup.guides * setup.used > setup.limits.empty * message_var(frame, user))


@inline
def channel_power(frame: Frame, user: int) -> float:
    """The mean over waveguides and subcarriers."""
    summed = 0.0
    for guide in range(frame.setup.guides):
        summed += energy(frame.fixes.channel[user, guide])
    return summed / (frame.setup.guides * frame.setup.subcarriers)


@kernel
def mark_absent(frame: Frame, user: int) -> None:
    fixes = frame.fixes
    fixes.status[user], fixes.channel_var[user] = ABSENT, 0
    for guide in range(frame.setup.guides):
        clear(fixes.channel[user, guide])
    for antenna in range(fixes.gain.shape[1]):
        fixes.gain[user, antenna] = 0


@inline
def fitted_delay(frame: Frame, user: int, antenna: int) -> float:
    return float(path_delay(frame.setup, frame.fixes.pose[user], antenna) + frame.fixes.slack[user, antenna])
