"""Shares work out among threads. The kernels release the interpreter's lock."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    """`shares` holds each thread's first item, and one past its last."""

    def __init__(self, items: int, threads: int) -> None:
        count = max(1, min(threads, items))
        self.shares = [(items * share // count, items * (share + 1) // count) for share in range(count)]
        self._pool = ThreadPoolExecutor(max(count - 1, 1))  # starts no thread until it is used

    def together(self, calls: Sequence[Callable[[], None]]) -> Callable[[], None]:
        """One call that makes each share's call, at the same time."""
        own, *others = calls

        def run() -> None:
            running = [self._pool.submit(call) for call in others]
            own()
            for other in running:
                other.result()

        return run if others else own
