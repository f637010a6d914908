"""What `check` and `calibrate` work on: frames or responses from all through a stream, and a few unbroken stretches."""

import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from rx_pipeline.conditions import Finding
from rx_pipeline.errors import BadInput, Rejected
from rx_pipeline.front.counts import Counts
from rx_pipeline.front.frames.solver import FrameSolver, frame_grouping
from rx_pipeline.front.frames.synchroniser import Synchroniser
from rx_pipeline.front.queue import SampleQueue
from rx_pipeline.front.responses.sweep import Sweep
from rx_pipeline.model.geometry import Array
from rx_pipeline.model.grouping import Grouping
from rx_pipeline.model.loading import unchecked
from rx_pipeline.model.scenario import MOST_WAVEGUIDES, Scenario
from rx_pipeline.wire.messages import Format
from rx_pipeline.wire.sockets import Inlet
from rx_pipeline.wire.stream import StreamReader

MOST_ROWS, TRIED_ROWS, TRIED_OF_A_USER, FEW_ROWS, STRETCH_FRAMES = 20_000, 4800, 600, 8, 16
MOST_VALUES, TRIED_VALUES = 2**24, 2**22  # of all rows together
PATIENCE_S = 10.0  # for a live source's first samples
ANYTHING = {"receiver.echoes": True, "receiver.clock": "free"}  # the settings that need the most delays
Blocks = Iterable[tuple[int, Array]]  # each one's place in the stream, and its (waveguides, samples)


class Row(NamedTuple):
    """Samples, or one user's channel response, which is all that is left of a burst once it has been found."""

    time_s: float
    values: Array  # (waveguides, samples or frequencies)
    user: int = 0
    noise_var: Array = np.full(MOST_WAVEGUIDES, np.nan)
    carrier_hz: float = math.nan  # a burst's offset


class Capture(NamedTuple):
    rows: list[Row]  # none if a frame search found no frame
    stretches: list[Row]  # each from the start of a frame period
    grouping: Grouping  # one for every version of the scenario that is tried, so that their fits compare
    sweep: Sweep | None = None  # if the rows are responses
    faults: Sequence[Finding] = ()  # that keep bursts from being found

    def thinned(self, first_s: float = -math.inf, last_s: float = math.inf) -> "Capture":
        """Steps show best from one sounding to the next, but few are enough for what is tried again and again."""
        rows, stretches = ([row for row in part if first_s <= row.time_s <= last_s] for part in self[:2])
        kept = Thinned(min(TRIED_OF_A_USER * len({row.user for row in rows}), TRIED_ROWS), TRIED_VALUES)
        for row in rows:
            kept.offer(row)
        return self._replace(rows=kept.rows(), stretches=stretches or self.stretches)


class Thinned:
    """Keeps no more than so many of the rows that it is offered, each user's evenly spread."""

    def __init__(self, most: int = MOST_ROWS, most_values: int = MOST_VALUES) -> None:
        self._kept: list[tuple[int, Row]] = []
        self._most, self._most_values, self._seen, self._step = most, most_values, Counter[int](), 1

    def offer(self, row: Row) -> None:
        number = self._seen[row.user] + row.user  # so that a crowd's first rows are not all kept
        self._seen[row.user] += 1
        if number % self._step == 0:
            self._kept.append((number, row._replace(values=row.values.copy())))
        if len(self._kept) > max(min(self._most, self._most_values // row.values.size), FEW_ROWS):
            self._step *= 2
            self._kept = [each for each in self._kept if each[0] % self._step == 0]

    def rows(self) -> list[Row]:
        return sorted((row for _, row in self._kept), key=lambda row: row.time_s)


def is_usable(values: Array) -> bool:
    return bool(1e-30 < np.abs(values).max(initial=0) < 1e30)


def any_grouping(scenario: Scenario, most_size: float = math.inf) -> Grouping:
    """`most_size` limits the grouping of subcarriers."""
    return frame_grouping(unchecked(scenario, ANYTHING), most_size)


def capture_frames(blocks: Blocks, scenario: Scenario, origin: str, most_size: float = math.inf) -> Capture:
    period, length, period_s = scenario.frame_samples, scenario.pilot_samples, 1 / scenario.radio.frame_rate_hz
    frames, stretches, queue, long_queue = Thinned(), Thinned(0), SampleQueue(), SampleQueue()
    step, search = max(2, min(STRETCH_FRAMES, TRIED_VALUES // (len(scenario.waveguides) * period))), None
    if scenario.receiver.framing == "search":  # those frames must be solved to be found, for which direct paths suffice
        direct, period_s = unchecked(scenario, {"receiver.echoes": False}), period / scenario.radio.sample_rate_hz
        queue = (search := Synchroniser(FrameSolver(direct, frame_grouping(direct)), Counts())).queue
    for position, samples in blocks:
        queue.push(position, samples, 0)
        long_queue.push(position, samples, 0)
        for seq, frame in _found(search) if search else _cut(queue, period, 1, length):
            if is_usable(frame):
                frames.offer(Row(seq * period_s, frame))
        for seq, stretch in _cut(long_queue, period, step, step * period + length):
            stretches.offer(Row(seq * period_s, stretch))
    rest = _cut(long_queue, period, step, max(long_queue.end - long_queue.run_at(0).first, length))
    if not (kept := stretches.rows() or [Row(0.0, stretch) for _, stretch in rest] or frames.rows()):
        raise BadInput(f"{origin}: no whole frame of {length} samples")
    return Capture(frames.rows(), kept, any_grouping(scenario, most_size))


def _found(search: Synchroniser) -> Iterator[tuple[int, Array]]:
    return ((each.seq, each.samples) for each in iter(search.next, None) if not isinstance(each.result, Rejected))


def _cut(queue: SampleQueue, period: int, step: int, length: int) -> Iterator[tuple[int, Array]]:
    """Takes so many samples from the start of every `step`th period, with its number, out of the queue's last run."""
    seq = -(-queue.run_at(queue.end).first // period)
    while seq * period + length <= queue.end:
        yield seq, queue.window(seq * period, length).samples
        seq += step
    queue.drop_before(seq * period)


def live_blocks(inlet: Inlet, scenario: Scenario, wire_format: Format, seconds: float) -> Iterator[tuple[int, Array]]:
    """A source's samples for so many seconds from its first, or until it starts anew."""
    reader, stop_s, trouble, begun = StreamReader(scenario, wire_format), time.monotonic() + PATIENCE_S, "", False
    while time.monotonic() < stop_s:
        inlet.mend()
        try:
            for position, samples, _, begins in reader.read(parts) if (parts := inlet.receive()) else ():
                if begins is not None:
                    if begun:
                        return
                    begun, stop_s = True, time.monotonic() + seconds
                yield position, samples
        except Rejected as error:
            trouble = str(error)
    if not begun:
        why = trouble or inlet.why_silent(wire_format)
        raise BadInput(f"no samples from {inlet.endpoint} in {PATIENCE_S:g} s: {why}")
