"""`framing = "search"`: a state machine that finds the frames, and follows them.

    searching ── the detector proposes starts, and the receiver confirms one ──▶ locked
        ▲──────── samples lost, a frame broken, or the users not as expected ─────┘

While all users are silent it coasts: it keeps to the known timing, and searches ever more rarely for frames elsewhere.

The receiver fits a time offset anyway, so while locked its fixes steer the timing at no further cost.
Every step waits for a fixed stretch of samples, so results do not depend on how the stream is cut.
"""

import math
from time import perf_counter_ns
from typing import NamedTuple

from rx_pipeline.errors import Rejected
from rx_pipeline.estimate import Estimate
from rx_pipeline.front.counts import Counts
from rx_pipeline.front.frames.detector import Detector
from rx_pipeline.front.frames.solver import FrameSolver, Reading
from rx_pipeline.front.queue import Outcome, Run, SampleQueue

EARLY_SAMPLES = 2  # a frame that lacks no more than this of its first prefix counts as whole
LEAST_NOISE_JUMP = 1.4
HOPELESS_NOISE = 10.0  # times the best start's: such a start is not worth solving
UNSTEADY_DEVIATIONS, UNSTEADY_MEMORY = 5.0, 32  # of the noise estimate's logarithm; frames
MOST_BROKEN = 2  # frames in a row; after that, the noise has really risen
MOST_SILENT = 2  # frames in a row that are taken for silence without a search
RAREST_SEARCH = 128  # frames between searches in a long silence
NEARBY_FRAMES = 8  # in a period that holds more frames than this, a search first looks near the expected start
STEERING = 0.5  # the share of a timing error that is corrected at once
CLOCK_ERROR, TIMING_ERROR = 50e-6, 0.5  # what the period's estimate expects: relative, and in samples
ELSEWHERE = "the users are not where a frame was expected"


class Trial(NamedTuple):
    reading: Reading
    start: float  # where the fixes say that the frame began


class Anchor(NamedTuple):
    seq: int
    start: float


class Synchroniser:
    def __init__(self, solver: FrameSolver, counts: Counts) -> None:
        scenario = solver.scenario
        self.queue = SampleQueue()
        self.unlocked: str | None = "no frame has been found yet"  # why, or None while locked
        self._solver, self._counts = solver, counts
        self._nominal, self._length = scenario.frame_samples, scenario.pilot_samples
        self._reach = solver.back.grouping.offset_range
        self._detector = Detector(scenario, self._reach)
        # What is out of step shows as noise. Its estimate does not vary this much by chance.
        self._noise_jump = self._least_noise_jump = max(solver.back.setup.limits.noise_ratio, LEAST_NOISE_JUMP)
        self._unsteadiness = 0.0  # the mean size of its logarithm's change from frame to frame
        self._period = float(self._nominal)
        self._search_from, self._has_searched = 0, False
        self._seq, self._start = 0, 0.0  # of the next frame
        self._anchor: Anchor | None = None  # the same at the last lock
        self._confirmed = False  # whether a search has just vouched for `_start`
        self._last: Reading | None = None
        self._tried: dict[int, Reading] = {}  # by start, in the present search
        self._search_after = MOST_SILENT  # silent frames
        self._broken = self._silent = self._began_ns = self._read_start = 0

    @property
    def next_start(self) -> int:
        return self._search_from if self.unlocked else round(self._start)

    def next(self) -> Outcome | None:
        """Solves the next frame, or returns None if more samples are needed."""
        self._began_ns = perf_counter_ns()
        while True:
            self.queue.drop_before(self.next_start - self._nominal)
            step = self._search() if self.unlocked else self._follow()
            if step is not True:
                return step or None

    def shed(self, most_frames: int) -> None:
        """Skips the oldest whole frames, so that no more than `most_frames` wait. The lock holds."""
        waiting = self.queue.end - self.next_start - (self._detector.window_samples if self.unlocked else 0)
        if (skipped := int(waiting / self._period) - most_frames) > 0 and self._has_searched:
            samples = round(skipped * self._period)
            never_came = min(skipped, self.queue.missing(self.next_start, self.next_start + samples) // self._nominal)
            self._search_from += samples
            self._confirmed = False
            if self._anchor:
                self._counts.lost += never_came
                self._counts.shed += skipped - never_came
                self._seq, self._start = self._seq + skipped, self._start + skipped * self._period
            self.queue.drop_before(self.next_start - self._nominal)

    def _search(self) -> bool:
        """Looks through one frame period. Like `_follow`, it returns whether there is more to do."""
        run = self.queue.run_at(self._search_from)
        begin = self._search_from = max(self._search_from, run.first)
        if self._anchor and self._nominal > NEARBY_FRAMES * self._length:  # searching a long gap takes long
            first = round(self._expected_from(begin)) - self._length
            if run.end < first + 3 * self._length and not run.closed:
                return False
            first = max(first, run.first)
            best = self._best_between(first, min(first + 3 * self._length, run.end), run)
            if best and best.reading.good > 0 and not self._is_noisier(best.reading):
                return self._lock(best.start, begin)
        end = min(begin + self._detector.window_samples, run.end)
        if end < begin + self._detector.window_samples and not run.closed:
            return False
        if end < begin + self._length:
            self._search_from = max(begin, run.end)
            return run.end < self.queue.end
        self._has_searched = True
        if best := self._best_between(begin, end, run):
            return self._lock(best.start, begin)
        if self._anchor and self._is_silent_at(expected := self._expected_from(begin), run):
            self._search_after = self._silent + min(max(self._silent, MOST_SILENT), RAREST_SEARCH)
            return self._lock(expected, begin)
        self._search_from += self._nominal
        self.unlocked = "no frame in the samples; check the signal and the scenario's radio and pilots"
        return True

    def _expected_from(self, position: int) -> float:
        """Where the known timing puts the first frame from this position on."""
        return self._start + self._period * max(0, math.ceil((position - self._reach - self._start) / self._period))

    def _best_between(self, begin: int, end: int, run: Run) -> Trial | None:
        if end < begin + self._length:
            return None
        best: Trial | None = None
        self._tried.clear()
        for start in self._detector.starts(self.queue.window(begin, end - begin).samples):
            trial = self._try(begin + start, run, HOPELESS_NOISE * best.reading.noise_var if best else math.inf)
            if trial and (best is None or self._fits_better(trial.reading, best.reading)):
                best = trial
                if trial.reading.good == trial.reading.present or self._is_trusted(trial.reading):
                    break
        return best

    def _is_silent_at(self, start: float, run: Run) -> bool:
        try:
            return run.first <= round(start) <= run.end - self._length and self._read(round(start)).present == 0
        except Rejected as error:
            return error.reason == "all-zero"

    def _try(self, start: int, run: Run, most_noise_var: float) -> Trial | None:
        """Solves a frame at a proposed start, and again where the fixes say that it began."""
        for _ in range(3):
            start = max(run.first, min(start, run.end - self._length))
            try:
                reading = self._tried[start] = self._tried.get(start) or self._read(start, most_noise_var)
            except Rejected:
                return None
            found = start + reading.offset
            if abs(reading.offset) < 1:
                break
            start = round(found)
        return Trial(reading, found) if reading.present > 0 else None

    def _lock(self, start: float, begin: int) -> bool:
        early = min(EARLY_SAMPLES, self._reach)  # more than the reach, and `_follow` would refuse it
        if start - self._period >= begin - early:
            start -= self._period
        elif start < begin - (self._reach if self._anchor else early):
            start += self._period
        if self._anchor:
            missed = max(0, round((start - self._start) / self._period))
            self._seq, self._counts.lost = self._seq + missed, self._counts.lost + missed
            self._start += missed * self._period
        if not self._anchor or abs(start - self._start) > self._reach / 2:
            self._anchor = Anchor(self._seq, start)
        self._start, self._confirmed, self.unlocked = start, True, None
        return True

    def _follow(self) -> Outcome | bool:
        expected = round(self._start)
        run = self.queue.run_at(expected + self._reach)
        if run.end < expected + self._length and not run.closed:
            return False
        start = max(run.first, min(expected, run.end - self._length))
        if abs(start - expected) > self._reach or start + self._length > run.end:
            if run.first <= expected and run.end == self.queue.end:
                return False
            resume = run.first if run.first > expected else run.end
            return self._unlock("samples were lost", max(resume, self._search_from + 1))
        confirmed, self._confirmed = self._confirmed, False
        try:
            reading = self._read(start)
        except Rejected as error:
            if error.reason == "all-zero" and not (confirmed or self._may_coast()):
                return self._unlock(ELSEWHERE, start - self._nominal // 2)
            self._silent += error.reason == "all-zero"
            return self._advance(error, 0)
        broken = self._is_broken(reading)
        self._learn_unsteadiness(reading)
        if broken:
            self._broken += 1
            self._unlock("a frame was broken; samples were probably lost", start + self._nominal // 2)
            return self._advance(Rejected("broken", "samples seem to be missing from it"), 0)
        # The timing may have drifted in a silence, so the first frame after one is searched for.
        steady = self._silent <= MOST_SILENT and self._is_trusted(reading) if reading.present else self._may_coast()
        if not (confirmed or steady):
            return self._unlock(ELSEWHERE, start - self._nominal // 2)
        self._silent += 1
        if reading.present:
            self._silent, self._search_after = 0, MOST_SILENT
        self._last, self._broken = reading, 0
        estimate = self._solver.conclude(start / self._solver.scenario.radio.sample_rate_hz)
        elapsed_us = (perf_counter_ns() - self._began_ns) / 1000
        estimate.stage_us["framing"] = elapsed_us - sum(estimate.stage_us.values())
        return self._advance(estimate, start + reading.offset - self._start if reading.good > 0 else 0)

    def _may_coast(self) -> bool:
        return self._silent < self._search_after

    def _read(self, start: int, most_noise_var: float = math.inf) -> Reading:
        slip, self._read_start = math.remainder(start - self._read_start, self._nominal), start
        if 0 < abs(slip) <= self._reach:
            self._solver.expect_slip(slip)
        self._window = self.queue.window(start, self._length)
        return self._solver.try_frame(self._window.samples, most_noise_var)

    def _fits_better(self, reading: Reading, other: Reading) -> bool:
        """Noise comes first: enough of it makes any fix look good."""
        if max(reading.noise_var, other.noise_var) > self._noise_jump * min(reading.noise_var, other.noise_var):
            return reading.noise_var < other.noise_var
        return (reading.good, reading.snr) > (other.good, other.snr)

    def _learn_unsteadiness(self, reading: Reading) -> None:
        """An image or phase noise makes the noise follow the signal, so it varies more. A loss counts for little."""
        if self._last is not None:
            change = min(abs(math.log(reading.noise_var / self._last.noise_var)), math.log(self._noise_jump))
            self._unsteadiness += (change - self._unsteadiness) / UNSTEADY_MEMORY
            self._noise_jump = max(self._least_noise_jump, math.exp(UNSTEADY_DEVIATIONS * self._unsteadiness))

    def _is_noisier(self, reading: Reading) -> bool:
        return self._last is not None and reading.noise_var > self._noise_jump * self._last.noise_var

    def _is_broken(self, reading: Reading) -> bool:
        """More gain raises the noise too, but leaves the SNR."""
        if self._last is None or self._broken == MOST_BROKEN:
            return False
        return self._is_noisier(reading) and reading.snr * self._noise_jump < self._last.snr

    def _is_trusted(self, reading: Reading) -> bool:
        """Whether the frame vouches for its own timing."""
        if self._last is None or self._is_noisier(reading) or abs(reading.offset) > 0.75 * self._reach:
            return False
        doubted, before = reading.present - reading.good, self._last.present - self._last.good
        return reading.good > doubted or (reading.good > 0 and doubted <= before)  # in a room, one is often in doubt

    def _unlock(self, why: str, search_from: int) -> bool:
        self.unlocked, self._search_from = why, search_from
        return True

    def _advance(self, result: Estimate | Rejected, late: float) -> Outcome:
        """Moves on to the next frame, given that this one came `late` by so many samples."""
        self._start += STEERING * late
        if self._anchor and late != 0:  # the period since the lock, shrunk towards the nominal one at first
            frames = self._seq - self._anchor.seq
            drift = self._start - self._anchor.start - frames * self._nominal
            doubt = (TIMING_ERROR / (CLOCK_ERROR * self._nominal)) ** 2
            self._period = self._nominal + drift * frames / (frames**2 + doubt)
        self._seq, self._start = self._seq + 1, self._start + self._period
        return Outcome(self._seq - 1, self._window.t_ns, result, self._window.samples, self._read_start)
