"""Numbered kernel calls that Python and compiled code can both make, so that their order is written once.

From Python, `run` times each step. Compiled, it offers a shared step's items to helper threads, which wait for
work by spinning: to wake a sleeping thread takes longer than most steps do. Whatever no helper takes, the caller does.
A thread with nothing else to do looks for a chore.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from copy import copy
from threading import Thread
from time import perf_counter_ns
from typing import Any, NamedTuple

import numpy as np
from numba.extending import overload

from rx_pipeline.jit.compile import bind, inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.native import CALL_WORDS, as_words, atomic_add, atomic_read, atomic_write, call_words, pause
from rx_pipeline.jit.struct import Struct
from rx_pipeline.jit.threads import Workers

FIRST_ITEM, END_ITEM = 3, 4  # among a shared step's words: after the address, the thread's work and what all share
STEP, UNTAKEN, DISMISSED, UNFINISHED = 0, 1, 2, 16  # on the board; the last has a cache line of its own
OWN_THREAD, ROW_WORDS = 0, 16  # each thread writes to its rows, so they too lie apart
WORTH_SHARING_US = 20.0  # handing a step's data to another core takes a few microseconds
MOST_CHORES = 2
Call = Callable[[], Any]


class Shared(NamedTuple):
    """A step that threads can share: `kernel(work, common, first_item, end_item, **flags)`."""

    kernel: Callable[..., None]
    work_of: Callable[[int], Struct]  # a thread's own work arrays
    common: Struct
    flags: dict[str, bool]

    def bound(self, thread: int, first_item: int, end_item: int) -> Call:
        return bind(self.kernel, self.work_of(thread), self.common, first_item, end_item, **self.flags)


class Crew(Struct):
    """The steps, as compiled code sees them."""

    words: Array  # (threads, steps, ROW_WORDS)
    items: int
    pieces: Array  # (steps,): that its items are cut into; none for a step that is not shared
    chores: Array  # (MOST_CHORES, CALL_WORDS): kernels that return whether they had work
    board: Array  # the step that is on offer, and counts of its pieces


class Steps:
    """The steps, as Python sees them. Each stage is charged with all the time since the step before."""

    def __init__(self, stages: list[str], items: int, threads: int) -> None:
        self.calls: dict[int, tuple[str, Call]] = {}
        self._zeros, self._items, self._workers = dict.fromkeys(stages, 0.0), items, Workers(items, threads)
        self._added: dict[int, Call | Shared] = {}
        self.start_clock()

    def add(self, step: int, stage: str, call: Call | Shared) -> None:
        self._added[step] = call
        if isinstance(call, Shared):
            call = self._workers.together([call.bound(n, *share) for n, share in enumerate(self._workers.shares)])
        self.calls[step] = stage, call

    def copy(self) -> "Steps":
        other = copy(self)
        other.calls, other._added = self.calls.copy(), self._added.copy()
        return other

    def share_by_cost(self, crew: Crew, usual_us: dict[str, float]) -> None:
        """Cuts up the steps of those stages that take long enough."""
        for step, (stage, _) in self.calls.items():
            if crew.pieces[step]:
                crew.pieces[step] = self._items if usual_us[stage] > WORTH_SHARING_US else 1

    def start_clock(self) -> None:
        self.lap_ns, self.stage_us = perf_counter_ns(), self._zeros.copy()

    def make_crew(self, threads: int) -> Crew:
        """It holds addresses, so it must not outlive these steps."""
        count = max(self._added) + 1
        words, pieces = np.zeros((threads, count, ROW_WORDS), np.int64), np.zeros(count, np.int64)
        for step, call in self._added.items():
            if isinstance(call, Shared):
                pieces[step] = 1
            for thread in range(threads):
                bound = call.bound(thread, 0, 0) if isinstance(call, Shared) else call
                words[thread, step, :CALL_WORDS] = as_words(bound)
        return Crew(
            words,
            self._items,
            pieces,
            np.zeros((MOST_CHORES, CALL_WORDS), np.int64),
            np.zeros(2 * UNFINISHED, np.int64),
        )


def run(steps: Any, step: int) -> Any:
    """Takes `Steps` in Python, and a `Crew` in compiled code. Returns the kernel's result."""
    stage, call = steps.calls[step]
    result, before_ns = call(), steps.lap_ns
    steps.lap_ns = now_ns = perf_counter_ns()
    steps.stage_us[stage] += (now_ns - before_ns) / 1000
    return result


@overload(run, jit_options={"_nrt": False}, strict=False)  # type: ignore[untyped-decorator]
def _compiled_run(steps: Any, step: Any) -> Any:
    return lambda steps, step: _run(steps, step)


@kernel
def _run(crew: Crew, step: int) -> bool:
    if crew.pieces[step] == 0:
        return bool(call_words(crew.words[OWN_THREAD, step]))
    offered = crew.pieces[step] - 1
    if offered > 0:
        crew.board[STEP], crew.board[UNFINISHED] = step, offered
        atomic_write(crew.board[UNTAKEN:], offered)
    _do(crew, OWN_THREAD, step, offered)
    while offered > 0 and atomic_read(crew.board[UNFINISHED:]) > 0:
        _take(crew, OWN_THREAD)
    return False


@kernel
def _help(crew: Crew, thread: int) -> None:
    while not atomic_read(crew.board[DISMISSED:]):
        _take(crew, thread)


@kernel
def do_chore(crew: Crew) -> None:
    for chore in range(MOST_CHORES):
        if call_words(crew.chores[chore]):
            return
    pause()


@inline
def _take(crew: Crew, thread: int) -> None:
    untaken = atomic_add(crew.board[UNTAKEN:], -1) if atomic_read(crew.board[UNTAKEN:]) > 0 else 0
    if untaken > 0:  # the offer cannot change until this piece is finished
        _do(crew, thread, crew.board[STEP], untaken - 1)
        atomic_add(crew.board[UNFINISHED:], -1)
    else:
        do_chore(crew)


@inline
def _do(crew: Crew, thread: int, step: int, piece: int) -> None:
    words = crew.words[thread, step]
    if crew.pieces[step] > 0:
        words[FIRST_ITEM] = crew.items * piece // crew.pieces[step]
        words[END_ITEM] = crew.items * (piece + 1) // crew.pieces[step]
    call_words(words)


@contextmanager
def helping(crew: Crew, chores: Sequence[Call]) -> Iterator[None]:
    """Within this block, the crew's other threads take what is offered."""
    helpers = [Thread(target=bind(_help, crew, thread), daemon=True) for thread in range(1, len(crew.words))]
    crew.board[DISMISSED], crew.chores[:] = False, [as_words(chore) for chore in chores]
    try:
        for helper in helpers:
            helper.start()
        yield
    finally:
        crew.board[DISMISSED] = True
        for helper in helpers:
            if helper.is_alive():
                helper.join()
