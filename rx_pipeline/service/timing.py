"""Histograms of the stages' times, in constant memory and without a long pause for any frame."""

from array import array
from collections.abc import Iterable

import numpy as np

BINS_PER_OCTAVE, OCTAVES = 32, 24  # from 1 µs to 17 s, 2 % apart
UPPER_EDGES_US = 2 ** (np.arange(BINS_PER_OCTAVE * OCTAVES + 1) / BINS_PER_OCTAVE)
BATCH_FRAMES = 256
TOTAL = "total"


class StageTimes:
    def __init__(self, stages: Iterable[str]) -> None:
        self.stages = [*stages, TOTAL]
        self.histogram = np.zeros((len(self.stages), len(UPPER_EDGES_US)), np.int64)
        self.sum_us = np.zeros(len(self.stages))
        self._reported = self.histogram.copy()
        self._pending = array("d")

    def add(self, times_us: Iterable[float]) -> None:
        self._pending.extend(times_us)
        if len(self._pending) > BATCH_FRAMES * len(self.stages):
            self._fold()

    def percentiles_us(self) -> dict[str, dict[str, float]]:
        """Over the frames since the last call."""
        self._fold()
        below = (self.histogram - self._reported).cumsum(axis=1)
        self._reported = self.histogram.copy()
        if not below[0, -1]:
            return {}
        levels = {"p50": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}
        return {
            stage: {name: UPPER_EDGES_US[row.searchsorted(at * row[-1])].round(1).item() for name, at in levels.items()}
            for stage, row in zip(self.stages, below, strict=True)
        }

    def _fold(self) -> None:
        times_us = np.array(self._pending).reshape(-1, len(self.stages) - 1)
        del self._pending[:]
        times_us = np.column_stack([times_us, times_us.sum(axis=1)])
        bins = np.ceil(np.log2(times_us.clip(1, UPPER_EDGES_US[-1])) * BINS_PER_OCTAVE).astype(np.int64)
        np.add.at(self.histogram.ravel(), (bins + np.arange(len(self.stages)) * len(UPPER_EDGES_US)).ravel(), 1)
        self.sum_us += times_us.sum(axis=0)
