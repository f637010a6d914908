"""What the receiver found in a frame."""

from typing import Any, NamedTuple

import numpy as np

from rx_pipeline.fix import NO_FIX, Fix, parse_fix
from rx_pipeline.jit.lanes import Array
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.stages import summary
from rx_pipeline.stages.state import ABSENT, AMBIGUOUS, CLOCK, OK, OUTSIDE, UNEXPLAINED

_REASONS = {UNEXPLAINED: "unexplained", AMBIGUOUS: "ambiguous", OUTSIDE: "outside", CLOCK: "clock"}


class Estimate(NamedTuple):
    """One frame's result. Its arrays are its own, users first; an absent user has NaN, and a zero channel."""

    scenario: Scenario
    table: Array
    channel: Array  # (users, waveguides, subcarriers)
    delay_s: Array  # (users, antennas)
    gain: Array  # (users, antennas)
    noise_var: float
    clipped: int
    stage_us: dict[str, float]

    @property
    def position_m(self) -> Array:
        return self.table[:, summary.POSITION : summary.POSITION + 2]

    @property
    def channel_var(self) -> Array:
        return self.table[:, summary.CHANNEL_VAR]

    @property
    def present(self) -> Array:
        return np.asarray(self.table[:, summary.STATUS] != ABSENT)

    @property
    def users(self) -> list[Fix]:
        return [parse_fix(entry) for entry in self.entries()]

    def entries(self) -> list[dict[str, Any]]:
        """The users as a `pos` message lists them."""
        entries, timed = [], self.scenario.fits_time_offset
        for user, row in zip(self.scenario.users, self.table.tolist(), strict=True):
            status, x, y, xx, xy, yy, snr_db, offset_s, offset_hz, _, tracked, *track = row
            if status == ABSENT:
                entry: dict[str, Any] = {"id": user.id, **NO_FIX}
            else:
                entry = {
                    "id": user.id,
                    "status": "ok",
                    "x_m": x,
                    "y_m": y,
                    "cov_m2": [xx, xy, yy],
                    "snr_db": snr_db,
                }
                if status != OK:
                    entry["status"], entry["reason"] = "degraded", _REASONS[int(status)]
                if timed:
                    entry["time_offset_s"] = offset_s
                    if self.scenario.receiver.clock == "free":
                        entry["frequency_offset_hz"] = offset_hz
            if tracked:
                entry["track"] = {
                    "x_m": track[0],
                    "y_m": track[1],
                    "vx_m_s": track[2],
                    "vy_m_s": track[3],
                    "cov_m2": track[4:7],
                    "velocity_cov_m2_s2": track[7:],
                }
            entries.append(entry)
        return entries
