"""The fixes and tracks in SI units in one record that is copied out whole."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, Rows, at, phasor, put, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.stages.frame import ABSENT, Frame, channel_power, fitted_delay
from rx_pipeline.stages.setup import TIME, XX, XY, YY, X, Y
from rx_pipeline.stages.track.kalman import SPEED, STATE_SIZE
from rx_pipeline.stages.track.tracker import NO_TRACK, Tracker

# The table's columns. A covariance takes three: xx, xy, yy.
POSITION, COV, SNR_DB, TIME_OFFSET, FREQUENCY_OFFSET, CHANNEL_VAR = 0, 2, 5, 6, 7, 8
TRACK, TRACK_COV, VELOCITY_COV, COLUMNS = 9, 13, 16, 19


class Summary(Struct):
    """The arrays are the fields of one record."""

    status: Array
    mode: Array  # of the track
    table: Array  # NaN where there is nothing to say
    noise_var: Array
    delay_s: Array
    gain: Array  # at the carrier
    channel: Array
    sample_rate_hz: float
    turn: Rows  # (antennas,): the phase from the band's centre to the carrier


def record_type(frame: Frame) -> np.dtype[np.void]:
    users, antennas = frame.fixes.gain.shape
    return np.dtype(
        [
            ("status", np.int64, (users,)),
            ("mode", np.int64, (users,)),
            ("table", np.float64, (users, COLUMNS)),
            ("noise_var", np.float64, (frame.setup.guides,)),
            ("delay_s", np.float64, (users, antennas)),
            ("gain", np.complex64, (users, antennas)),
            ("channel", np.complex64, (users, frame.setup.guides, frame.setup.subcarriers)),
        ]
    )


def make_summary(frame: Frame, record: bytearray, sample_rate_hz: float) -> Summary:
    fields = np.frombuffer(record, record_type(frame))
    arrays = {name: fields[name].squeeze(0) for name in fields.dtype.names or ()}
    return Summary(**arrays, sample_rate_hz=sample_rate_hz, turn=zero_rows(frame.setup.antennas))


@kernel
def summarise(summary: Summary, frame: Frame, tracks: Tracker) -> None:
    fixes = frame.fixes
    for guide in range(frame.setup.guides):
        summary.noise_var[guide] = frame.noise_var * frame.noise_level[guide]
    for user in range(len(summary.table)):
        row = summary.table[user]
        for column in range(COLUMNS):
            row[column] = np.nan
        summary.status[user], summary.mode[user] = fixes.status[user], tracks.mode[user]
        if fixes.status[user] != ABSENT:
            row[POSITION + X], row[POSITION + Y] = fixes.pose[user, X], fixes.pose[user, Y]
            _put_cov(row[COV:], fixes.cov[user], first=X)
            row[SNR_DB] = 10 * math.log10(channel_power(frame, user) / frame.noise_var + 1e-30)
            row[TIME_OFFSET] = fixes.pose[user, TIME] / summary.sample_rate_hz
            row[FREQUENCY_OFFSET] = frame.frequency[user] * summary.sample_rate_hz / math.tau
            row[CHANNEL_VAR] = fixes.channel_var[user]
        if tracks.mode[user] != NO_TRACK:
            for axis in range(STATE_SIZE):
                row[TRACK + axis] = tracks.state[user, axis]
            _put_cov(row[TRACK_COV:], tracks.cov[user], first=X)
            _put_cov(row[VELOCITY_COV:], tracks.cov[user], first=SPEED)
        _put_paths(summary, frame, user)
        for guide in range(frame.setup.guides):
            target, source = summary.channel[user, guide], fixes.channel[user, guide]
            scale = math.sqrt(frame.noise_level[guide])
            for index in range(len(target)):
                target[index] = at(source, index) * scale


@inline
def _put_cov(columns: Array, cov: Array, first: int) -> None:
    x, y = first + X, first + Y
    columns[XX], columns[XY], columns[YY] = cov[x, x], cov[x, y], cov[y, y]


@inline
def _put_paths(summary: Summary, frame: Frame, user: int) -> None:
    """The kernels' gains hold at the centre of the occupied band, which need not be the carrier."""
    setup, antennas = frame.setup, summary.gain.shape[1]
    for antenna in range(antennas):
        delay = fitted_delay(frame, user, antenna)
        absent = frame.fixes.status[user] == ABSENT
        summary.delay_s[user, antenna] = np.nan if absent else delay / summary.sample_rate_hz
        put(summary.turn, antenna, 1j * math.tau * setup.centre * delay / setup.subcarriers)
    for b in range(len(summary.turn)):
        summary.turn[b] = phasor(summary.turn[b])
    for guide in range(setup.guides):
        scale = math.sqrt(frame.noise_level[guide])
        for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
            summary.gain[user, antenna] = frame.fixes.gain[user, antenna] * at(summary.turn, antenna) * scale
