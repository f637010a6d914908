"""Many frames in one compiled loop, on all cores, with exactly the results of one frame after another.

Each frame's users are located from where the last frame left them, so that part takes the frames in order, and
threads can only share its users. But demodulation needs nothing from it, and it needs nothing from the tracker.
So those two are chores, which any idle thread does on a `Frame` of their own, some frames ahead and behind:

    demodulate ──conveyor──▶ locate, watch ──conveyor──▶ track, summarise
"""

import numpy as np

from rx_pipeline.chain import Chain, Ends
from rx_pipeline.jit.compile import bind, inline, kernel
from rx_pipeline.jit.conveyor import SLOTS, Conveyor, load, make_conveyor, unload
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.native import atomic_read, atomic_swap, atomic_write
from rx_pipeline.jit.steps import ROW_WORDS, Crew, do_chore, helping, run
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.small import assign_values
from rx_pipeline.order import TRACK, WATCH, Needs, demodulate_frame, locate_users
from rx_pipeline.stages.demod.levels import Levels, learn_levels
from rx_pipeline.stages.demod.screen import Bits, as_bits, screen
from rx_pipeline.stages.frame import Frame
from rx_pipeline.stages.summary import Summary, summarise
from rx_pipeline.stages.track.tracker import Tracker
from rx_pipeline.stages.watch.watcher import Watcher, may_look_at_samples

DEMODULATED, LOCATED, TRACKED, END, DEMODULATING, TRACKING = range(6)  # four counts of frames, and two locks


class Line(Struct):
    """The three stations, and the conveyors between them."""

    crew: Crew
    needs: Needs
    samples: Bits
    levels: Levels
    ahead: Frame
    channels: Conveyor
    raw_samples: Conveyor  # which the watcher seldom needs
    frame: Frame
    watcher: Watcher
    fixes: Conveyor
    behind: Frame
    tracker: Tracker
    summary: Summary
    record: Array  # the summary's words


class Batch(Struct):
    samples: Array  # (frames, bits)
    elapsed_s: Array
    clipped: Array  # a result, as is the next; for a rejected frame, the screen's reason
    records: Array  # (frames, words)
    progress: Array  # a row for each count, so that no two share a cache line


class Batcher:
    def __init__(self, chain: Chain, summary: Summary, record: bytearray, threads: int) -> None:
        own, apart = chain.ends, chain.make_ends_apart()
        self._steps, frame = chain.steps_with(apart), own.ahead
        channels = "noise_level", "noise_var", "frequency", "pilot_gram", "pilot_cov", "least_squares"

        def watched(ends: Ends) -> list[Array]:
            return [*ends.watched.contents("samples", "combiner"), ends.watched.levels.measured]

        def tracked(ends: Ends) -> list[Array]:
            return [
                *ends.behind.contents("noise_level", "noise_var", "frequency", "power", "fixes", "elapsed_s"),
                *ends.behind.extrinsic.contents("weight", *["channel"] * chain.needs.in_echoes),
                *ends.findings.contents("misfitting", "widening", "leans", "misfits", "gross", "too_few"),
                ends.room.shares,
            ]

        self._line = Line(
            crew=self._steps.make_crew(threads),
            needs=chain.needs,
            samples=as_bits(own.watched.samples),
            levels=own.watched.levels,
            ahead=apart.ahead,
            channels=make_conveyor(apart.ahead.contents(*channels), frame.contents(*channels)),
            raw_samples=make_conveyor(watched(own), watched(apart)),
            frame=frame,
            watcher=chain.watcher,
            fixes=make_conveyor(tracked(own), tracked(apart)),
            behind=apart.behind,
            tracker=chain.tracker,
            summary=summary,
            record=np.frombuffer(record, np.int64),
        )

    def solve(
        self,
        samples: Array,
        elapsed_s: Array,
        clipped: Array,
        records: Array,
        usual_us: dict[str, float],
    ) -> int:
        """Fills `clipped` and `records`. Returns how many frames came before the first that is rejected."""
        line, progress = self._line, np.zeros((TRACKING + 1, ROW_WORDS), np.int64)
        progress[END] = count = len(samples)
        bits, words = samples.reshape(count, -1).view(np.int32), records.view(np.int64).reshape(count, -1)
        batch = Batch(bits, elapsed_s, clipped, words, progress)
        line.ahead.noise_level[:], line.ahead.noise_var = line.frame.noise_level, line.frame.noise_var
        self._steps.share_by_cost(line.crew, usual_us)
        with helping(line.crew, [bind(_demodulate_next, line, batch), bind(_track_next, line, batch)]):
            return _locate_all(line, batch)


@kernel
def _locate_all(line: Line, batch: Batch) -> int:
    progress, located, ready = batch.progress, 0, 0
    while located < ready or located < atomic_read(progress[END]):
        if located == ready:
            ready = atomic_read(progress[DEMODULATED])
            if located == ready:
                do_chore(line.crew)
                continue
        unload(line.channels, located)
        locate_users(line.crew, line.needs)
        line.frame.elapsed_s = batch.elapsed_s[located]
        if may_look_at_samples(line.watcher):
            unload(line.raw_samples, located)
        run(line.crew, WATCH)
        load(line.fixes, located)
        located += 1
        atomic_write(progress[LOCATED], located)
    while atomic_read(progress[TRACKED]) < located:
        do_chore(line.crew)
    return located


@kernel
def _demodulate_next(line: Line, batch: Batch) -> bool:
    """Returns whether it had work, as does `_track_next`."""
    progress = batch.progress
    if not _may_demodulate(progress) or atomic_swap(progress[DEMODULATING], 1):
        return False
    if _may_demodulate(progress):  # another thread may have been quicker
        index = atomic_read(progress[DEMODULATED])
        assign_values(line.samples.values, batch.samples[index])
        batch.clipped[index] = screen(line.samples)
        if batch.clipped[index] < 0:
            atomic_write(progress[END], index)
        else:
            demodulate_frame(line.crew, line.needs)
            load(line.channels, index)
            load(line.raw_samples, index)
            learn_levels(line.levels, line.ahead)  # the watcher has only a copy
            atomic_write(progress[DEMODULATED], index + 1)
    atomic_write(progress[DEMODULATING], 0)
    return True


@kernel
def _track_next(line: Line, batch: Batch) -> bool:
    progress = batch.progress
    if not _may_track(progress) or atomic_swap(progress[TRACKING], 1):
        return False
    if _may_track(progress):
        index = atomic_read(progress[TRACKED])
        unload(line.fixes, index)
        run(line.crew, TRACK)
        summarise(line.summary, line.behind, line.tracker)
        assign_values(batch.records[index], line.record)
        atomic_write(progress[TRACKED], index + 1)
    atomic_write(progress[TRACKING], 0)
    return True


@inline
def _may_demodulate(progress: Array) -> bool:
    """No more frames are under way than a conveyor has slots."""
    end = min(atomic_read(progress[END]), atomic_read(progress[TRACKED]) + SLOTS)
    return bool(atomic_read(progress[DEMODULATED]) < end)


@inline
def _may_track(progress: Array) -> bool:
    return bool(atomic_read(progress[TRACKED]) < atomic_read(progress[LOCATED]))
