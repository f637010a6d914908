"""The fixes and tracks in SI units and plain arrays, ready to copy out."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, Rows, at, phasor, put, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.stages.denoise import channel_power
from rx_pipeline.stages.site import trace
from rx_pipeline.stages.state import ABSENT, Frame
from rx_pipeline.stages.track import Tracks

# The table's columns. A covariance takes three: xx, xy, yy.
STATUS, POSITION, COV, SNR_DB, TIME_OFFSET, FREQUENCY_OFFSET, CHANNEL_VAR = 0, 1, 3, 6, 7, 8, 9
TRACKED, TRACK, TRACK_COV, VELOCITY_COV, COLUMNS = 10, 11, 15, 18, 21


class Summary(Struct):
    sample_rate_hz: float
    table: Array  # (users, COLUMNS); NaN where there is nothing to say
    delay_s: Array  # (users, antennas)
    gain: Array  # (users, antennas), at the carrier
    channel: Array  # (users, guides, subcarriers)
    turn: Rows  # scratch


def make_summary(frame: Frame, sample_rate_hz: float) -> Summary:
    users, antennas = frame.fixes.gain.shape
    return Summary(
        sample_rate_hz=sample_rate_hz,
        table=np.zeros((users, COLUMNS)),
        delay_s=np.zeros((users, antennas)),
        gain=np.zeros((users, antennas), np.complex64),
        channel=np.zeros((users, frame.site.guides, frame.site.subcarriers), np.complex64),
        turn=zero_rows(antennas),
    )


@kernel
def summarise(summary: Summary, frame: Frame, tracks: Tracks) -> None:
    fixes = frame.fixes
    for user in range(len(summary.table)):
        row = summary.table[user]
        for column in range(COLUMNS):
            row[column] = np.nan
        row[STATUS], row[TRACKED] = fixes.status[user], tracks.alive[user]
        if fixes.status[user] != ABSENT:
            row[POSITION], row[POSITION + 1] = fixes.pose[user, 0], fixes.pose[user, 1]
            _put_cov(row[COV:], fixes.cov[user], np.int64(0))
            row[SNR_DB] = 10 * math.log10(channel_power(frame, user) / frame.noise_var[0] + 1e-30)
            row[TIME_OFFSET] = fixes.pose[user, 2] / summary.sample_rate_hz
            row[FREQUENCY_OFFSET] = frame.frequency[user] * summary.sample_rate_hz / math.tau
            row[CHANNEL_VAR] = fixes.channel_var[user]
        if tracks.alive[user]:
            for axis in range(4):
                row[TRACK + axis] = tracks.state[user, axis]
            _put_cov(row[TRACK_COV:], tracks.cov[user], np.int64(0))
            _put_cov(row[VELOCITY_COV:], tracks.cov[user], np.int64(2))
        _put_paths(summary, frame, user)
        for guide in range(frame.site.guides):
            target, source = summary.channel[user, guide], fixes.channel[user, guide]
            for index in range(len(target)):
                target[index] = at(source, index)


@inline
def _put_cov(columns: Array, cov: Array, first: int) -> None:
    columns[0], columns[1], columns[2] = cov[first, first], cov[first, first + 1], cov[first + 1, first + 1]


@inline
def _put_paths(summary: Summary, frame: Frame, user: int) -> None:
    """The kernels' gains hold at the centre of the occupied band, which need not be the carrier."""
    site, antennas = frame.site, summary.gain.shape[1]
    for antenna in range(antennas):
        delay = trace(site, frame.fixes.pose[user], antenna)[0]
        absent = frame.fixes.status[user] == ABSENT
        summary.delay_s[user, antenna] = np.nan if absent else delay / summary.sample_rate_hz
        put(summary.turn, antenna, 1j * math.tau * site.centre * delay / site.subcarriers)
    for b in range(len(summary.turn)):
        summary.turn[b] = phasor(summary.turn[b])
    for antenna in range(antennas):
        summary.gain[user, antenna] = frame.fixes.gain[user, antenna] * at(summary.turn, antenna)
