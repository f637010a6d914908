"""Many frames in one compiled loop.

A frame starts from what the last one left, so frames cannot be shared among threads. Instead the threads share each
frame's users, and one of them tracks a frame while the next is demodulated: those two touch nothing in common.
"""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.steps import Crew, finish, offer, run
from rx_pipeline.jit.struct import Struct
from rx_pipeline.order import TRACK, WATCH, Needs, demodulate_frame, locate_users
from rx_pipeline.stages.demod.screen import Bits, screen
from rx_pipeline.stages.frame import Frame
from rx_pipeline.stages.summary import Summary, summarise_fixes, summarise_tracks
from rx_pipeline.stages.track.tracker import Tracker


class Places(Struct):
    """A receiver's places for one frame."""

    needs: Needs
    samples: Bits
    frame: Frame
    tracker: Tracker
    summary: Summary
    record: Array  # the summary's words


class Batch(Struct):
    """All with the frames first."""

    samples: Array  # as bits
    elapsed_s: Array
    clipped: Array  # the results from here on; for a rejected frame, the screen's reason
    records: Array  # words


@kernel
def solve_batch(crew: Crew, places: Places, batch: Batch) -> int:
    """Returns how many frames were solved: all, or those before the first that is rejected."""
    solved = 0
    for index in range(len(batch.samples)):
        _copy(places.samples.values, batch.samples[index])
        batch.clipped[index] = screen(places.samples)
        if batch.clipped[index] < 0:
            break
        demodulate_frame(crew, places.needs)
        _collect(crew, places, batch, solved)
        locate_users(crew, places.needs)
        places.frame.elapsed_s, places.frame.slip = batch.elapsed_s[index], 0.0
        run(crew, WATCH)
        offer(crew, TRACK, 1)
        summarise_fixes(places.summary, places.frame)
        solved += 1
    _collect(crew, places, batch, solved)
    return solved


@kernel
def _collect(crew: Crew, places: Places, batch: Batch, solved: int) -> None:
    """Completes the record of the last frame that was solved."""
    if solved > 0:
        finish(crew)
        summarise_tracks(places.summary, places.tracker)
        _copy(batch.records[solved - 1], places.record)


@inline
def _copy(target: Array, source: Array) -> None:
    for index in range(len(target)):
        target[index] = source[index]
