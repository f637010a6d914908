"""Shares the users out among threads. The kernels release the interpreter's lock."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor

from rx_pipeline.stages.setup import Site

WORK_PER_THREAD = 2**16  # users × antennas × subcarriers; with less, waking a thread costs what it saves


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers:
    def __init__(self, site: Site, users: int, threads: int | None) -> None:
        if threads is None:
            threads = min(usable_cores(), users * len(site.guide_delay) * site.subcarriers // WORK_PER_THREAD)
        count = max(1, min(threads, users))
        self.shares = [(users * share // count, users * (share + 1) // count) for share in range(count)]
        self._pool = ThreadPoolExecutor(max(count - 1, 1))  # starts no thread until it is used

    def together(self, calls: Sequence[Callable[[], None]]) -> Callable[[], None]:
        """One call that makes each share's call, at the same time."""

        def run() -> None:
            others = [self._pool.submit(call) for call in calls[1:]]
            calls[0]()
            for other in others:
                other.result()

        return run if len(calls) > 1 else calls[0]
