"""`framing = "aligned"`: frame n starts at sample n times the frame's length."""

from typing import NamedTuple

from rx_pipeline.errors import Rejected
from rx_pipeline.estimate import Estimate
from rx_pipeline.framing.counts import Counts
from rx_pipeline.framing.queue import SampleQueue
from rx_pipeline.model.geometry import Array
from rx_pipeline.receiver import Receiver


class Outcome(NamedTuple):
    seq: int
    t_ns: int
    result: Estimate | Rejected
    samples: Array


class Cutter:
    unlocked = None  # there is no lock to lose

    def __init__(self, receiver: Receiver, counts: Counts, period_s: float) -> None:
        self.queue = SampleQueue()
        self._receiver, self._counts, self._period_s = receiver, counts, period_s
        self._period, self._length = receiver.scenario.frame_samples, receiver.scenario.pilot_samples
        self._seq, self._started = 0, False

    @property
    def next_start(self) -> int:
        return self._seq * self._period

    def next(self) -> Outcome | None:
        """Solves the next whole frame, or returns None if it has not arrived."""
        while True:
            self.queue.drop_before(self.next_start)
            run = self.queue.run_at(self.next_start)
            if run.first <= self.next_start and self.next_start + self._length <= run.end:
                break
            if run.first <= self.next_start and run.end == self.queue.end:
                return None
            lost = max(1, -(-run.first // self._period) - self._seq)
            self._seq += lost
            self._counts.lost += lost if self._started else 0
        (samples, t_ns), seq = self.queue.window(self.next_start, self._length), self._seq
        self._seq, self._started = seq + 1, True
        try:
            return Outcome(seq, t_ns, self._receiver.process(samples, seq * self._period_s), samples)
        except Rejected as error:
            return Outcome(seq, t_ns, error, samples)

    def shed(self, most_frames: int) -> None:
        """Skips the oldest frames, so that no more than `most_frames` wait."""
        if (skipped := (self.queue.end - self.next_start) // self._period - most_frames) > 0:
            never_came = self.queue.missing(self.next_start, self.next_start + skipped * self._period) // self._period
            self._counts.lost += never_came if self._started else 0
            self._counts.shed += skipped - never_came
            self._seq += skipped
            self.queue.drop_before(self.next_start)
