"""Shares work out among threads. The kernels release the interpreter's lock."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def together(pool: ThreadPoolExecutor, calls: Sequence[Callable[[], None]]) -> Callable[[], None]:
    """One call that makes them all at the same time, the first in the caller's thread."""
    own, *others = calls

    def run() -> None:
        running = [pool.submit(call) for call in others]
        own()
        for other in running:
            other.result()

    return run if others else own
