"""The radio's own time, from UHD's `rx_time` tags.

When a radio's buffer overflows, GNU Radio's count of items runs on as if nothing were missing.
Only the time on the next sample shows the loss.
"""

from typing import NamedTuple

LONGEST_LOSS_S = 3600.0  # a larger step forward is a clock that was set
ROUNDING_SAMPLES = 1  # a resampler moves a tag by this much
RATE_TOLERANCE = 1e-3  # an `rx_rate` further off dates from before a resampler


class TimeTag(NamedTuple):
    position: int  # of the sample that it marks
    seconds: int
    fraction_s: float


class RadioClock:
    def __init__(self, sample_rate_hz: float) -> None:
        self.missing = 0  # samples that the radio has dropped so far
        self.unmeasured_at: int | None = None  # the last place where it may have dropped an unknown number
        self._nominal_hz = self._rate_hz = sample_rate_hz
        self._last: TimeTag | None = None  # its position counts the missing samples too

    def note_rate(self, rate_hz: float) -> None:
        """A radio rounds the rate that it is asked for, and over hours that adds up to samples."""
        if abs(rate_hz / self._nominal_hz - 1) < RATE_TOLERANCE:
            self._rate_hz = rate_hz

    def note_time(self, tag: TimeTag) -> None:
        position, lost = tag.position + self.missing, None
        if last := self._last:
            elapsed_s = tag.seconds - last.seconds + (tag.fraction_s - last.fraction_s)
            lost = round(elapsed_s * self._rate_hz) - (position - last.position)
        if lost is None or not -ROUNDING_SAMPLES <= lost <= LONGEST_LOSS_S * self._rate_hz:
            self.unmeasured_at = position
        elif lost > ROUNDING_SAMPLES:
            self.missing += lost
        self._last = tag._replace(position=tag.position + self.missing)

    def time_ns(self, position: int) -> int | None:
        """A sample's time, if the tags tell it. The position counts the missing samples too."""
        if (last := self._last) is None or position < (self.unmeasured_at or 0):
            return None
        since_s = last.fraction_s + (position - last.position) / self._rate_hz
        return min(max(last.seconds * 10**9 + round(1e9 * since_s), 0), 2**64 - 1)
