"""A stream of tags' bursts into results. Each result lists every tag, so it gathers the bursts of a short while."""

import math
from typing import NamedTuple

import numpy as np

from rx_pipeline.front.counts import Counts
from rx_pipeline.front.queue import Outcome
from rx_pipeline.front.tags.finder import Burst, Finder
from rx_pipeline.front.tags.solver import TagSolver

GATHER_S = 2e-4  # for each tag in the scenario, but no more than half a period in all
TURN_SAMPLES = 2**16  # what counts as a frame where samples wait, or are shed


class Heard(NamedTuple):
    """Of one tag. None until its first burst."""

    bursts: int
    silent_s: float | None  # since its last one
    ppm: float | None  # of its carrier, against the receiver's


class TagStream:
    unlocked = None  # there is no lock to lose

    def __init__(self, solver: TagSolver, counts: Counts) -> None:
        scenario, radio = solver.scenario, solver.scenario.radio
        self._solver, self._counts, self._finder = solver, counts, Finder(scenario, counts.unnamed)
        self.queue, period = self._finder.queue, radio.sample_rate_hz / radio.frame_rate_hz
        self._gathered = int(min(GATHER_S * len(scenario.users) * radio.sample_rate_hz, period / 2))  # samples
        self._held: list[Burst] = []  # solved, and not yet reported
        self._waiting: Burst | None = None  # found, and not yet solved
        self._seq, self._unreported = 0, solver.back.latest.unreported
        solver.back.latest.time_s[:] = -np.inf  # a new stream counts from zero
        solver.stopwatch.start()

    def next(self) -> Outcome | None:
        """None if it needs more samples."""
        finder, held, stopwatch = self._finder, self._held, self._solver.stopwatch
        stopwatch.resume()
        while True:
            until = held[0].start + self._gathered if held else math.inf
            burst, self._waiting = self._waiting or finder.next(until), None
            if burst and not self._unreported[burst.user]:
                self._solver.solve(burst)
                held.append(burst)
                continue
            stopwatch.charge("bursts")
            if not (held and (burst or finder.position >= until or self.queue.finished)):
                return None
            estimate = self._solver.back.report()
            outcome = Outcome(self._seq, held[-1].t_ns, estimate, np.zeros(0), held[-1].start)
            self._waiting, self._held, self._seq = burst, [], self._seq + 1
            stopwatch.start()
            return outcome

    def shed(self, most_turns: int) -> None:
        """Skips the oldest samples."""
        if (skipped := (self.queue.end - self._finder.position) // TURN_SAMPLES - most_turns) > 0:
            self._counts.shed += skipped
            self._finder.skip_to(self._finder.position + skipped * TURN_SAMPLES)

    def heard(self) -> list[Heard]:
        radio, latest = self._solver.scenario.radio, self._solver.back.latest
        silent_s = self._finder.position / radio.sample_rate_hz - latest.time_s
        columns = self._solver.bursts, silent_s, 1e6 * latest.frequency_hz / radio.carrier_hz
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [Heard(*row) if 0 <= row[1] < math.inf else Heard(row[0], None, None) for row in rows]
