"""What crosses from a front end to the back end, and what the back end makes of it.

A *sounding* is one user's channel at one instant, on the small grid, with its noise. Each user has a place for its
latest one. A front end fills the places of a range of users, which are then *fresh*: one user, or all of a frame.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Rows, zero_rows
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.numerics.linalg import clear, energy
from rx_pipeline.numerics.small import assign_values
from rx_pipeline.paths import POSE_SIZE, YY, Setup, path_delay

# What became of a user. All from UNEXPLAINED on are published as "degraded".
ABSENT, OK, UNEXPLAINED, AMBIGUOUS, OUTSIDE, CLOCK = range(6)


class Lines(Struct):
    """Each channel's paths, in no particular order within a waveguide."""

    def __init__(self, users: int, antennas: int) -> None:
        self.delay, self.delay_var, self.gain_var = np.zeros((3, users, antennas))
        self.gain = np.zeros((users, antennas), complex)


class Fixes(Struct):
    """Each user's estimate. It outlives its sounding as the place where the next search starts."""

    def __init__(self, setup: Setup, users: int) -> None:
        self.status = np.full(users, ABSENT, np.int64)
        self.pose = np.zeros((users, POSE_SIZE))
        self.cov = np.zeros((users, POSE_SIZE, POSE_SIZE))  # the model's, until the error budget is closed
        self.inflation = np.ones(users)  # of that, for what the model leaves unexplained
        self.rival_spread = np.zeros((users, YY + 1))  # what other possible places add to it
        self.doubt = np.zeros((users, 2, 2))  # what the findings add to it, and to the track's, when they are published
        self.expected = np.zeros((users, POSE_SIZE))  # by the track
        self.expected_var_m2 = np.full(users, np.inf)  # infinite where there is no track to go by
        self.usual_var_m2 = np.zeros(users)  # of that track's fixes, over both axes
        self.on_carrier = np.zeros(users, np.bool_)  # whether that track owes little to the fixes
        self.off_track = np.zeros(users)  # the fix's squared distance from there, over the most that chance explains
        self.strays = np.zeros(users, np.bool_)  # whether that exceeds one, or the track has left the area
        self.aside_m = np.zeros((users, 2))  # the error that the track shows: a stray's own, or the last fixes' lean
        self.slack = np.zeros((users, setup.antennas))  # each path's delay beyond the pose's
        self.gain = np.zeros((users, setup.antennas), complex)  # at the centre of the band
        self.level = np.ones((users, setup.antennas))  # in a room: each antenna's power as last heard, in any unit
        self.channel = zero_rows(users, setup.guides, setup.subcarriers)  # null subcarriers included
        self.channel_var = np.zeros(users)
        self.misfit = np.zeros(users)  # energy that the channel leaves unexplained, in noise variances
        self.steady = np.zeros(users, np.bool_)  # whether the next fit may start from the pose, without new delays
        self.kept_m = np.full((users, 2), np.inf)  # of the last fix that was kept
        self.cleared_m = np.zeros((users, 2))  # where the last search of the area found the user
        self.cleared_fixes = np.zeros(users, np.int64)  # how many more fixes near there need no search


class Soundings(Struct):
    first_user: int = variable(0)  # of the fresh ones
    end_user: int = variable(0)
    noise_var: float = variable(1.0)  # on one measured subcarrier
    late_var: float = variable(0.0)  # of a first path's delay, for what a room puts in its way

    def __init__(self, setup: Setup, users: int, period_s: float) -> None:
        self.setup = setup
        self.noise_level = np.ones(setup.guides)  # relative; the channels are divided by its root
        self.measured = zero_rows(users, setup.guides, setup.subcarriers)  # with nothing of other users in it
        self.measured_var = np.ones(users)
        # What the localizer works on. Where pilots overlap, EP makes this less noisy than the measured channel.
        self.message = zero_rows(users, setup.guides, setup.subcarriers)
        self.message_var = np.ones(users)
        self.power = np.zeros(users)  # the message's mean
        self.time_s = np.full(users, -np.inf)
        self.unreported = np.zeros(users, np.bool_)  # whether it has been kept, and is in no result yet
        self.elapsed_s = np.full(users, period_s)  # since the user's sounding before
        self.shift_s = np.zeros(users)  # the delay that the front end has taken out
        self.frequency_hz = np.full(users, np.nan)  # the carrier offset that it has taken out
        self.lines = Lines(users, setup.antennas)
        self.fixes = Fixes(setup, users)


@inline
def fresh_users(latest: Soundings) -> range:
    return range(latest.first_user, latest.end_user)


@inline
def share_of(latest: Soundings, thread: int, threads: int) -> range:
    """The fresh users that are one thread's to solve."""
    count = latest.end_user - latest.first_user
    return range(latest.first_user + count * thread // threads, latest.first_user + count * (thread + 1) // threads)


@inline
def mean_power(latest: Soundings, channels: Rows) -> float:
    summed = 0.0
    for guide in range(len(channels)):
        summed += energy(channels[guide])
    return summed / (len(channels) * latest.setup.used)


@kernel
def take_as_measured(latest: Soundings) -> None:
    """Makes the fresh users' measured channels their messages."""
    for user in fresh_users(latest):
        for guide in range(latest.setup.guides):
            assign_values(latest.message[user, guide], latest.measured[user, guide])
        latest.message_var[user] = latest.measured_var[user]
        latest.power[user] = mean_power(latest, latest.measured[user])


@inline
def stamp(latest: Soundings, time_s: float) -> None:
    for user in fresh_users(latest):
        if latest.time_s[user] > -np.inf:
            latest.elapsed_s[user] = time_s - latest.time_s[user]
        latest.time_s[user], latest.unreported[user] = time_s, True
        assign_values(latest.fixes.kept_m[user], latest.fixes.pose[user])


@inline
def is_heard(latest: Soundings, user: int) -> bool:
    """Whether the user's message holds more than noise usually does."""
    setup = latest.setup
    return bool(latest.power[user] * setup.guides * setup.used > setup.limits.empty * latest.message_var[user])


@inline
def channel_power(latest: Soundings, user: int) -> float:
    """The fitted channel's mean over waveguides and all subcarriers."""
    return mean_power(latest, latest.fixes.channel[user]) * latest.setup.used / latest.setup.subcarriers


@kernel
def mark_absent(latest: Soundings, user: int) -> None:
    fixes = latest.fixes
    fixes.status[user], fixes.channel_var[user], fixes.steady[user] = ABSENT, 0, False
    for guide in range(latest.setup.guides):
        clear(fixes.channel[user, guide])
    for antenna in range(fixes.gain.shape[1]):
        fixes.gain[user, antenna] = 0


@inline
def fitted_delay(latest: Soundings, user: int, antenna: int) -> float:
    return float(path_delay(latest.setup, latest.fixes.pose[user], antenna) + latest.fixes.slack[user, antenna])
