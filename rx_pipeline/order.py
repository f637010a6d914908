"""The order of a frame's steps. Python runs these functions for one frame, and `batch.py` compiles them for many."""

from typing import Any

from numba.extending import register_jitable

from rx_pipeline.jit.steps import run
from rx_pipeline.jit.struct import Struct

BALANCE_IQ, ESTIMATE_CARRIERS, DEMODULATE, FIRST_MESSAGE, NEXT_MESSAGE, ESTIMATE_DELAYS = range(6)
LOCATE_DOUBTFUL, LOCATE, EXPLAIN_JOINTLY, SETTLE_JOINTLY, LOCATE_IN_ECHOES, CHECK_CLOCKS, WATCH, TRACK = range(6, 14)
_either_way = register_jitable(_nrt=False)


class Needs(Struct):
    """Which steps a scenario needs."""

    has_image: bool
    free_clocks: bool
    fits_time_offset: bool
    in_echoes: bool
    jointly: bool
    later_passes: int


@_either_way  # type: ignore[untyped-decorator]
def demodulate_frame(steps: Any, needs: Needs) -> None:
    if needs.has_image:
        run(steps, BALANCE_IQ)
    if not needs.free_clocks:
        run(steps, DEMODULATE)
        return
    # The offsets are found with the waveguides weighted by their noise, which only demodulation measures.
    for _ in range(2):
        run(steps, ESTIMATE_CARRIERS)
        levels_changed = run(steps, DEMODULATE)
        if not levels_changed:
            break


@_either_way  # type: ignore[untyped-decorator]
def locate_users(steps: Any, needs: Needs) -> None:
    """From the demodulated frame to `frame.fixes`. It changes no condition."""
    run(steps, FIRST_MESSAGE)
    if needs.in_echoes:
        run(steps, LOCATE_IN_ECHOES)
    else:
        _propagate_expectations(steps, needs)
    if needs.fits_time_offset:
        run(steps, CHECK_CLOCKS)


@_either_way  # type: ignore[untyped-decorator]
def _propagate_expectations(steps: Any, needs: Needs) -> None:
    """EP: each pass's denoised channels sharpen the users' messages for the next."""
    run(steps, ESTIMATE_DELAYS)
    if needs.jointly:  # most frames end here, without each user's own refinement
        run(steps, LOCATE_DOUBTFUL)
        if run(steps, EXPLAIN_JOINTLY):
            return
    run(steps, LOCATE)
    for _ in range(needs.later_passes):
        message_changed = run(steps, NEXT_MESSAGE)
        if not message_changed:
            break
        run(steps, ESTIMATE_DELAYS)
        run(steps, LOCATE)
        if needs.jointly and run(steps, EXPLAIN_JOINTLY):
            return
    if needs.jointly:
        run(steps, SETTLE_JOINTLY)
