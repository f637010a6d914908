"""A stream's samples as they arrived, by their number in the stream."""

from collections import deque
from typing import NamedTuple

import numpy as np

from rx_pipeline.jit.lanes import Array


class Run(NamedTuple):
    """Samples with none missing between them."""

    first: int
    end: int
    closed: bool  # whether no more will join


class SampleQueue:
    """Copies nothing until a window is asked for, so skipping samples costs almost nothing."""

    def __init__(self) -> None:
        self.end = 0  # one past the last sample
        self.finished = False
        self._pieces: deque[tuple[int, Array, int]] = deque()
        self._runs: deque[list[int]] = deque()

    def push(self, position: int, samples: Array, t_ns: int) -> None:
        """Adds (waveguides, samples) at `position`, which is `end` unless samples were lost."""
        if not samples.shape[1]:
            return
        if position != self.end or not self._runs:
            self._runs.append([position, position])
        self.end = self._runs[-1][1] = position + samples.shape[1]
        self._pieces.append((position, samples, t_ns))

    def drop_before(self, position: int) -> None:
        while self._pieces and self._pieces[0][0] + self._pieces[0][1].shape[1] <= position:
            self._pieces.popleft()
        while len(self._runs) > 1 and self._runs[0][1] <= position:
            self._runs.popleft()
        if self._runs:
            self._runs[0][0] = max(self._runs[0][0], position)

    def run_at(self, position: int) -> Run:
        """The run that holds this sample, or else the next one, or else the last."""
        for first, end in self._runs:
            if end > position or end == self.end:
                return Run(first, end, self.finished or end < self.end)
        return Run(position, position, self.finished)

    def missing(self, first: int, end: int) -> int:
        """How many of these samples never came."""
        return end - first - sum(max(0, min(run[1], end) - max(run[0], first)) for run in self._runs)

    def window(self, start: int, length: int) -> tuple[Array, int]:
        """Samples of one run, and the time stamp that came with the last of them."""
        parts, t_ns = [], 0
        for position, samples, stamp_ns in self._pieces:
            if position >= start + length:
                break
            if position + samples.shape[1] > start:
                parts.append(samples[:, max(start - position, 0) : start + length - position])
                t_ns = stamp_ns
        return (parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)), t_ns
