"""Reads a recording a block at a time, with its files lined up."""

import logging
from bisect import bisect_right
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from rx_pipeline.errors import BadInput
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.model.srs import Cell
from rx_pipeline.recordings.base_stations import open_dump
from rx_pipeline.recordings.dataset import Dataset
from rx_pipeline.recordings.datatypes import part_type, sigmf_name
from rx_pipeline.recordings.formats import open_datasets
from rx_pipeline.recordings.responses import Responses, holds_responses, read_responses
from rx_pipeline.wire.messages import Array

log = logging.getLogger(__name__)
BLOCK_VALUES = 2**17  # samples over all waveguides
TOLERANCE = 1e-4  # a measured rate or frequency may differ from the nominal one


def open_recording(
    paths: Sequence[Path], scenario: Scenario, files: ExitStack, datatype: str | None
) -> "Recording | Responses":
    if holds_responses(paths, scenario):
        return read_responses(paths, scenario)
    scenario.need_waveform()
    return Recording(paths, scenario, files, datatype)


class Recording:
    """One file with all waveguides, or several with some each, in order. `files` closes them."""

    def __init__(
        self, paths: Sequence[Path], scenario: Scenario, files: ExitStack, datatype: str | None = None
    ) -> None:
        guides, names = len(scenario.waveguides), ", ".join(map(str, paths))
        self._guides, channels = guides, guides if len(paths) == 1 else 1
        self._sets = open_dump(paths, scenario, files) or [
            dataset for path in paths for dataset in open_datasets(path, channels, datatype, files)
        ]
        self.paths = [path for dataset in self._sets for path in dataset.paths]
        if len({path.resolve() for path in paths}) < len(paths):
            raise BadInput(f"{names}: a file is named twice; each waveguide needs its own")
        for dataset in self._sets:
            _check(dataset, scenario, datatype)
        if (channels := sum(dataset.channels for dataset in self._sets)) != guides:
            raise BadInput(f"{names}: {channels} channels of I and Q, and the scenario has {guides} waveguides")
        self._block, self._origin = BLOCK_VALUES // guides, self._first_sample(scenario, names)
        spans = [
            [(start := dataset.first_index + part.position, start + part.samples) for part in dataset.segments]
            for dataset in self._sets
        ]
        self._runs = _overlaps([*spans, [(self._origin, max(self._origin, *(file[-1][1] for file in spans)))]])
        self._rate_hz = self._sets[0].sample_rate_hz or scenario.radio.sample_rate_hz
        self._dates = sorted(
            (dataset.first_index + part.position - self._origin, part.t_ns)
            for dataset in self._sets
            for part in dataset.segments
            if part.t_ns is not None
        )
        self.samples = sum(end - first for first, end in self._runs)
        if not self.samples:
            raise BadInput(f"{names}: the files share no frame; check their core:global_index and core:offset")
        if any(sum(max(end - max(first, self._origin), 0) for first, end in file) > self.samples for file in spans):
            log.warning("%s: the files differ in length; using the samples that all have", names)

    def blocks(
        self, advance: Callable[[int], object] = int, needed_from: Callable[[], int] = int
    ) -> Iterator[tuple[int, Array]]:
        """Each block's place in the recorded stream, and its (waveguides, samples). `advance` is told its length.

        A block that ends before the place that is needed next is not read, and holds zeros.
        """
        cursors, zeros = [0] * len(self._sets), np.zeros((self._guides, self._block), np.complex64)
        for first, end in self._runs:
            for index in range(first, end, self._block):
                parts, count = [], min(self._block, end - index)
                advance(count)
                if index + count - self._origin <= needed_from():
                    yield index - self._origin, zeros[:, :count]
                    continue
                for number, dataset in enumerate(self._sets):
                    position = index - dataset.first_index
                    while (segment := dataset.segments[cursors[number]]).position + segment.samples <= position:
                        cursors[number] += 1
                    parts.append(dataset.read(segment, position - segment.position, count))
                yield index - self._origin, np.concatenate(parts) if len(parts) > 1 else parts[0]
        for dataset in self._sets:
            dataset.finish()

    def time_ns(self, position: int) -> int:
        """The Unix time of a place in the recorded stream, or 0 if no capture is dated."""
        if not self._dates:
            return 0
        dated, t_ns = self._dates[max(bisect_right(self._dates, position, key=lambda date: date[0]) - 1, 0)]
        return t_ns + round((position - dated) * 1e9 / self._rate_hz)

    def _first_sample(self, scenario: Scenario, names: str) -> int:
        """In the radio's count. Aligned frames start with the earliest file, so whole ones are left out."""
        starts = [dataset.first_index for dataset in self._sets]
        if late := max(starts) - min(starts):
            log.info("%s: lined up, as the files start at the samples %s", names, ", ".join(map(str, starts)))
        period = Cell.of(scenario).cycle_samples if scenario.has_phones else scenario.frame_samples
        return max(starts) + (-late % period if scenario.receiver.framing == "aligned" else 0)


def _check(dataset: Dataset, scenario: Scenario, datatype: str | None) -> None:
    origin, radio = dataset.origin, scenario.radio
    if datatype and part_type(sigmf_name(datatype), "--datatype") != dataset.part:
        if dataset.part:
            raise BadInput(f"{origin}: its core:datatype contradicts --datatype {datatype}; leave the option out")
        log.warning("%s says how its samples are stored, so --datatype is ignored", origin)
    if dataset.sample_rate_hz and abs(dataset.sample_rate_hz / radio.sample_rate_hz - 1) > TOLERANCE:
        raise BadInput(
            f"{origin}: the sample rate is {dataset.sample_rate_hz:g} Hz; the scenario's is {radio.sample_rate_hz:g} Hz"
        )
    if others_hz := [each for each in dataset.frequencies_hz if abs(each / radio.carrier_hz - 1) > TOLERANCE]:
        log.warning(
            "%s: core:frequency is %g Hz, and the scenario's carrier_hz is %g; unless a converter lies between, "
            "correct the scenario, or the tracks will be wrong",
            *(origin, others_hz[0], radio.carrier_hz),
        )
    if not dataset.segments:
        raise BadInput(f"{origin}: holds no samples")


def _overlaps(files: list[list[tuple[int, int]]]) -> list[tuple[int, int]]:
    """The stretches that lie within one segment of every file."""
    edges = sorted((edge, step) for spans in files for span in spans for edge, step in zip(span, (1, -1), strict=True))
    depth = np.cumsum([step for _, step in edges])
    return [(edges[index][0], edges[index + 1][0]) for index in np.flatnonzero(depth == len(files))]
