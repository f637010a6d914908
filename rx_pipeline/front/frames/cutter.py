"""`framing = "aligned"`: frame n starts at sample n times the frame's length."""

from rx_pipeline.errors import Rejected
from rx_pipeline.estimate import Estimate
from rx_pipeline.front.counts import Counts
from rx_pipeline.front.frames.solver import FrameSolver
from rx_pipeline.front.queue import Outcome, SampleQueue
from rx_pipeline.model.geometry import Array

MISALIGNED_NOISE = 2.0  # times the noise of the last frame that was surely in step


class Cutter:
    unlocked = None  # there is no lock to lose

    def __init__(self, solver: FrameSolver, counts: Counts, period_s: float) -> None:
        self.queue = SampleQueue()
        self._solver, self._counts, self._period_s = solver, counts, period_s
        self._period, self._length = solver.scenario.frame_samples, solver.scenario.pilot_samples
        self._seq, self._started = 0, False
        self._in_step: Estimate | None = None
        self._cleared: int | None = None  # the last doubt that a frame has laid to rest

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
        seq, start = self._seq, self.next_start
        samples, t_ns = self.queue.window(start, self._length)
        self._seq, self._started = seq + 1, True
        try:
            return Outcome(seq, t_ns, self._solve(samples, start, seq * self._period_s), samples, start)
        except Rejected as error:
            return Outcome(seq, t_ns, error, samples, start)

    def _solve(self, samples: Array, start: int, time_s: float) -> Estimate:
        """After a loss of unknown size, frames must show that they are still in step. What is not shows as noise."""
        doubt = self.queue.unsure_from
        if doubt is None or doubt == self._cleared or start + self._length <= doubt or self._in_step is None:
            self._in_step = self._solver.process(samples, time_s)
            return self._in_step
        reading = self._solver.try_frame(samples)
        most_ratio = max(MISALIGNED_NOISE, self._solver.back.setup.limits.noise_ratio)
        if reading.noise_var > most_ratio * self._in_step.noise_var:
            cure = 'restart it, or set framing = "search"'
            raise Rejected("broken", f"the radio lost an unknown number of samples; {cure}")
        if reading.good > 0 and start >= doubt:
            self._cleared = doubt
        return self._solver.conclude(time_s)

    def shed(self, most_frames: int) -> None:
        """Skips the oldest frames, so that no more than `most_frames` wait."""
        if (skipped := (self.queue.end - self.next_start) // self._period - most_frames) > 0:
            never_came = self.queue.missing(self.next_start, self.next_start + skipped * self._period) // self._period
            self._counts.lost += never_came if self._started else 0
            self._counts.shed += skipped - never_came
            self._seq += skipped
            self.queue.drop_before(self.next_start)
