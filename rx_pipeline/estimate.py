"""What the receiver found in a frame."""

from typing import Any, NamedTuple

import numpy as np

from rx_pipeline.fix import NO_FIX, Fix, Track, parse_fix
from rx_pipeline.jit.lanes import Array
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.stages import summary
from rx_pipeline.stages.frame import ABSENT, AMBIGUOUS, CLOCK, OK, OUTSIDE, UNEXPLAINED
from rx_pipeline.stages.track.tracker import CARRIER, DELAYS, NO_TRACK

_REASONS = {UNEXPLAINED: "unexplained", AMBIGUOUS: "ambiguous", OUTSIDE: "outside", CLOCK: "clock"}
_MODES = {DELAYS: "delays", CARRIER: "carrier"}


class Estimate(NamedTuple):
    """One frame's result. Its arrays are read-only, users first; an absent user has NaN, and a zero channel."""

    scenario: Scenario
    record: bytes
    record_type: np.dtype[np.void]
    clipped: int  # I and Q values at the converter's limit
    stage_us: dict[str, float]

    @property
    def users(self) -> list[Fix]:
        return [parse_fix(entry) for entry in self.entries()]

    @property
    def position_m(self) -> Array:
        """(users, 2)."""
        return self.field("table")[:, summary.POSITION : summary.POSITION + 2]

    @property
    def cov_m2(self) -> Array:
        """(users, 3): xx, xy, yy."""
        return self.field("table")[:, summary.COV : summary.COV + 3]

    @property
    def channel(self) -> Array:
        """(users, waveguides, subcarriers)."""
        return self.field("channel")

    @property
    def channel_var(self) -> Array:
        return self.field("table")[:, summary.CHANNEL_VAR]

    @property
    def delay_s(self) -> Array:
        """(users, antennas)."""
        return self.field("delay_s")

    @property
    def gain(self) -> Array:
        """(users, antennas)."""
        return self.field("gain")

    @property
    def noise_var(self) -> float:
        return float(self.field("noise_var").mean())

    def field(self, name: str) -> Array:
        array: Array = np.frombuffer(self.record, self.record_type)[name][0]
        return array

    def first_byte(self, name: str) -> int:
        """Where a field starts in the record."""
        fields: Any = self.record_type.fields
        _, offset = fields[name]
        return int(offset)

    def flags(self) -> bytes:
        """All that decides which keys and words `entries` has, rather than which numbers."""
        return self.record[: self.first_byte("table")]

    def entries(self, table: list[list[Any]] | None = None) -> list[dict[str, Any]]:
        """The users as a `pos` message lists them. Another `table` can stand in for the record's numbers."""
        entries, timed = [], self.scenario.fits_time_offset
        columns = self.field("status").tolist(), self.field("mode").tolist(), table or self.field("table").tolist()
        for user, status, mode, row in zip(self.scenario.users, *columns, strict=True):
            x, y, xx, xy, yy, snr_db, offset_s, offset_hz, _, *track = row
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
                    entry["status"], entry["reason"] = "degraded", _REASONS[status]
                if timed:
                    entry["time_offset_s"] = offset_s
                    if self.scenario.receiver.clock == "free":
                        entry["frequency_offset_hz"] = offset_hz
            if mode != NO_TRACK:
                x, y, vx, vy, xx, xy, yy, *velocity_cov = track
                entry["track"] = Track(x, y, vx, vy, [xx, xy, yy], velocity_cov)._asdict() | {"mode": _MODES[mode]}
            entries.append(entry)
        return entries
