"""The fixes and tracks in SI units, in one record that is copied out whole."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, at, phasor, put, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.small import assign_matrix, assign_values
from rx_pipeline.paths import TIME, Setup, X, Y
from rx_pipeline.sounding import ABSENT, Soundings, channel_power, fitted_delay
from rx_pipeline.track.kalman import COAST_S, SPEED, STATE_SIZE, coast
from rx_pipeline.track.lasting import BOB_SD_M
from rx_pipeline.track.tracker import NO_TRACK, Tracker

# The table's columns. A covariance takes three: xx, xy, yy.
POSITION, COV, SNR_DB, TIME_OFFSET, FREQUENCY_OFFSET, TIME_S, CHANNEL_VAR = 0, 2, 5, 6, 7, 8, 9
TRACK, TRACK_COV, VELOCITY_COV, HEIGHT_M, HEIGHT_VAR, COLUMNS = 10, 14, 17, 20, 21, 22
FLAG_BYTES = 16  # for each user, before the table: a status and a mode


def record_type(setup: Setup, users: int) -> np.dtype[np.void]:
    return np.dtype(
        [
            ("status", np.int64, (users,)),
            ("mode", np.int64, (users,)),  # of the track
            ("table", np.float64, (users, COLUMNS)),  # NaN where there is nothing to say
            ("noise_var", np.float64, (setup.guides,)),
            ("shift_s", np.float64, (users,)),  # that the front end took out of the channel
            ("delay_s", np.float64, (users, setup.antennas)),
            ("gain", np.complex64, (users, setup.antennas)),  # at the carrier
            ("channel", np.complex64, (users, setup.guides, setup.subcarriers)),  # on the small grid
        ]
    )


class Summary(Struct):
    def __init__(self, record: Array, sample_rate_hz: float) -> None:
        """`record` holds one item, whose fields the arrays are."""
        self.status, self.mode, self.table, self.noise_var, self.shift_s, self.delay_s, self.gain, self.channel = (
            record[name][0] for name in record.dtype.names or ()
        )
        self.sample_rate_hz = sample_rate_hz
        self.turn = zero_rows(self.gain.shape[1])  # the phase from the band's centre to the carrier
        self.state, self.cov = np.zeros(STATE_SIZE), np.zeros((STATE_SIZE, STATE_SIZE))  # of one track


@kernel
def summarise(summary: Summary, latest: Soundings, tracker: Tracker) -> None:
    """A user with no sounding since the last record is absent, and its track coasts to the fresh ones' time."""
    for guide in range(latest.setup.guides):
        summary.noise_var[guide] = latest.noise_var * latest.noise_level[guide]
    for user in range(len(summary.table)):
        for column in range(COLUMNS):
            summary.table[user, column] = np.nan
        summary.status[user] = latest.fixes.status[user] if latest.unreported[user] else ABSENT
        latest.unreported[user] = False
        if summary.status[user] != ABSENT:
            _put_fix(summary, latest, tracker, user)
            _put_channel(summary, latest, user)
        elif not math.isnan(summary.delay_s[user, 0]):  # not yet blank
            _blank_channel(summary, user)
        age_s = latest.time_s[latest.first_user] - latest.time_s[user]
        _put_track(summary, latest, tracker, user, age_s if summary.status[user] == ABSENT else 0.0)


@inline
def _put_fix(summary: Summary, latest: Soundings, tracker: Tracker, user: int) -> None:
    row, fixes = summary.table[user], latest.fixes
    row[POSITION + X], row[POSITION + Y] = fixes.pose[user, X], fixes.pose[user, Y]
    aside_m, lift = fixes.aside_m[user], tracker.lasting.lift[user]
    for one, other in (X, X), (X, Y), (Y, Y):
        beyond = aside_m[one] * aside_m[other] + tracker.walks[user] * BOB_SD_M**2 * lift[one] * lift[other]
        row[COV + one + other] = fixes.cov[user, one, other] + fixes.doubt[user, one, other] + beyond
    row[SNR_DB] = 10 * math.log10(channel_power(latest, user) / latest.noise_var + 1e-30)
    row[TIME_OFFSET] = fixes.pose[user, TIME] / summary.sample_rate_hz + latest.shift_s[user]
    row[FREQUENCY_OFFSET], row[TIME_S] = latest.frequency_hz[user], latest.time_s[user]
    row[CHANNEL_VAR] = fixes.channel_var[user]


@inline
def _put_track(summary: Summary, latest: Soundings, tracker: Tracker, user: int, age_s: float) -> None:
    ended = age_s != 0 and not abs(age_s) + tracker.by_delays.unfed_s[user] <= COAST_S
    summary.mode[user] = NO_TRACK if ended else tracker.mode[user]
    if summary.mode[user] != NO_TRACK:
        row, state, cov = summary.table[user], summary.state, summary.cov
        assign_values(state, tracker.state[user])
        assign_matrix(cov, tracker.cov[user])
        if age_s > 0:
            coast(state, cov, age_s)
        assign_values(row[TRACK:TRACK_COV], state)
        for one, other in (X, X), (X, Y), (Y, Y):
            row[TRACK_COV + one + other] = cov[one, other] + latest.fixes.doubt[user, one, other]
            row[VELOCITY_COV + one + other] = cov[SPEED + one, SPEED + other]
        if latest.setup.height_var_m2 > 0:
            row[HEIGHT_M] = latest.setup.user_height_m + tracker.height_m[user]
            row[HEIGHT_VAR] = (
                tracker.height_var_m2[user] + latest.fixes.doubt[user, X, X] + latest.fixes.doubt[user, Y, Y]
            )


@inline
def _put_channel(summary: Summary, latest: Soundings, user: int) -> None:
    """The kernels' gains hold at the centre of the occupied band, which need not be the carrier."""
    setup, fixes = latest.setup, latest.fixes
    summary.shift_s[user] = latest.shift_s[user]
    for antenna in range(setup.antennas):
        delay = fitted_delay(latest, user, antenna)
        summary.delay_s[user, antenna] = delay / summary.sample_rate_hz + latest.shift_s[user]
        put(summary.turn, antenna, 1j * math.tau * setup.centre * delay / setup.subcarriers)
    for b in range(len(summary.turn)):
        summary.turn[b] = phasor(summary.turn[b])
    for guide in range(setup.guides):
        scale = math.sqrt(latest.noise_level[guide])
        for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
            summary.gain[user, antenna] = fixes.gain[user, antenna] * at(summary.turn, antenna) * scale
        target, source = summary.channel[user, guide], fixes.channel[user, guide]
        for index in range(len(target)):
            target[index] = at(source, index) * scale


@inline
def _blank_channel(summary: Summary, user: int) -> None:
    for antenna in range(summary.gain.shape[1]):
        summary.delay_s[user, antenna], summary.gain[user, antenna] = np.nan, 0
    for guide, index in np.ndindex(summary.channel[user].shape):
        summary.channel[user, guide, index] = 0
