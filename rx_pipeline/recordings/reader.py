"""Reads recordings as people have them, a block at a time."""

import hashlib
import logging
import tarfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import IO, NamedTuple

import numpy as np

from rx_pipeline.errors import BadInput
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.model.text import decode_text, read_text
from rx_pipeline.recordings.sigmf_meta import MOST_BYTES, Metadata, parse_metadata, part_type, segments
from rx_pipeline.wire.messages import Array

log = logging.getLogger(__name__)
BLOCK_VALUES = 2**17  # samples over all waveguides
RATE_TOLERANCE = 1e-4  # a measured sample rate may differ from the nominal one
META, DATA = ".sigmf-meta", ".sigmf-data"
HEADERLESS = {".cf32": "cf32_le", ".ci16": "ci16_le"}


class _Found(NamedTuple):
    metadata: Metadata
    file: IO[bytes]
    paths: list[Path]


class _Dataset:
    """One data file, with one or all waveguides."""

    def __init__(self, found: _Found, origin: str) -> None:
        self.top, self._file, self.paths, self.origin = found.metadata.top, found.file, found.paths, origin
        self._part = part_type(self.top.datatype, origin)
        self._instant_bytes = 2 * self._part.itemsize * self.top.channels
        self._size = self._file.seek(0, 2)
        self.segments = segments(found.metadata, self._instant_bytes, self._size, origin)
        self._file.seek(0)
        self._digest = hashlib.sha512() if self.top.sha512 else None
        if self.segments:
            last = self.segments[-1]
            if last.first_byte + last.samples * self._instant_bytes + self.top.trailing_bytes < self._size:
                log.warning("%s: the file is cut off within a sample", origin)

    def read(self, first_byte: int, skipped: int, count: int) -> Array:
        self._pass_over(first_byte + skipped * self._instant_bytes)
        parts = np.frombuffer(self._take(count * self._instant_bytes), self._part)
        if self._part.kind == "u":
            parts = parts - 2.0 ** (8 * self._part.itemsize - 1)
        with np.errstate(over="ignore", invalid="ignore"):  # the receiver names such frames
            return parts.astype(np.float32).view(np.complex64).reshape(count, -1).T

    def check_sum(self) -> None:
        if self._digest and self.top.sha512:
            self._pass_over(self._size)
            if self._digest.hexdigest() != self.top.sha512.strip().lower():
                log.warning("%s: core:sha512 does not match; the samples are damaged or cut off", self.origin)

    def _pass_over(self, end_byte: int) -> None:
        while (left := end_byte - self._file.tell()) > 0:
            self._take(min(left, 2**20))

    def _take(self, size: int) -> bytes:
        if len(data := self._file.read(size)) < size:
            raise BadInput(f"{self.origin}: the file ends sooner than it did when it was opened")
        if self._digest:
            self._digest.update(data)
        return data


class Recording:
    """One file with all waveguides, or one for each. `files` closes them."""

    def __init__(self, paths: Sequence[Path], scenario: Scenario, files: ExitStack) -> None:
        guides, rate_hz = len(scenario.waveguides), scenario.radio.sample_rate_hz
        self._sets = [_Dataset(_find(path, guides if len(paths) == 1 else 1, files), str(path)) for path in paths]
        self.paths = [path for dataset in self._sets for path in dataset.paths]
        self._block = BLOCK_VALUES // guides
        names = ", ".join(map(str, paths))
        for dataset in self._sets:
            if abs((stated := dataset.top.sample_rate_hz or rate_hz) / rate_hz - 1) > RATE_TOLERANCE:
                raise BadInput(f"{dataset.origin}: the sample rate is {stated:g} Hz; the scenario's is {rate_hz:g} Hz")
            if not dataset.segments:
                raise BadInput(f"{dataset.origin}: holds no samples")
        if (channels := sum(dataset.top.channels for dataset in self._sets)) != guides:
            raise BadInput(
                f"{names}: {channels} channels (core:num_channels), and the scenario has {guides} waveguides"
            )
        self._runs = _overlaps([[(s.position, s.position + s.samples) for s in d.segments] for d in self._sets])
        self.samples = sum(end - first for first, end in self._runs)
        if any(sum(segment.samples for segment in dataset.segments) > self.samples for dataset in self._sets):
            log.warning("%s: the files differ in length; using the samples that all have", names)

    def blocks(self) -> Iterator[tuple[int, Array]]:
        """Each block's place in the recorded stream, and its (waveguides, samples)."""
        cursors = [0] * len(self._sets)
        for first, end in self._runs:
            for position in range(first, end, self._block):
                parts = []
                for index, dataset in enumerate(self._sets):
                    while (segment := dataset.segments[cursors[index]]).position + segment.samples <= position:
                        cursors[index] += 1
                    count = min(self._block, end - position)
                    parts.append(dataset.read(segment.first_byte, position - segment.position, count))
                yield position, np.concatenate(parts)
        for dataset in self._sets:
            dataset.check_sum()


def _overlaps(files: list[list[tuple[int, int]]]) -> list[tuple[int, int]]:
    """The stretches that lie within one segment of every file."""
    edges = sorted((edge, step) for spans in files for span in spans for edge, step in zip(span, (1, -1), strict=True))
    depth = np.cumsum([step for _, step in edges])
    return [(edges[index][0], edges[index + 1][0]) for index in np.flatnonzero(depth == len(files))]


def _find(path: Path, channels: int, files: ExitStack) -> _Found:
    suffix = path.suffix.lower()
    if path.is_dir():
        if len(inside := [entry for entry in path.iterdir() if entry.suffix.lower() == META]) != 1:
            raise BadInput(f"{path}: a folder with {len(inside)} {META} files; name the recording")
        return _find(inside[0], channels, files)
    if path.name.lower().endswith((".sigmf", ".gz", ".xz", ".zip")) and path.is_file():
        return _open_archive(path, files)
    stem = path.with_suffix("") if suffix in (META, DATA, *HEADERLESS) else path
    meta_path = path if suffix == META else _sibling(stem, META)
    if suffix in HEADERLESS:
        top = {"core:datatype": HEADERLESS[suffix], "core:num_channels": channels}
        return _Found(Metadata.model_validate({"global": top}), _open(path, files), [path])
    if not meta_path.is_file():
        if (archive := _sibling(stem, ".sigmf")).is_file():
            return _open_archive(archive, files)
        raise BadInput(f"{meta_path}: no such file; give a SigMF recording, or a .cf32 or .ci16 file")
    metadata = parse_metadata(read_text(meta_path, MOST_BYTES), str(meta_path))
    data_path = meta_path.with_name(metadata.top.dataset) if metadata.top.dataset else _sibling(stem, DATA)
    return _Found(metadata, _open(data_path, files), [meta_path, data_path])


def _sibling(stem: Path, suffix: str) -> Path:
    """With the suffix in whichever letter case exists."""
    spellings = [Path(f"{stem}{suffix}"), Path(f"{stem}{suffix.upper()}")]
    return next(filter(Path.exists, spellings), spellings[0])


def _open(path: Path, files: ExitStack) -> IO[bytes]:
    if not path.is_file():
        raise BadInput(f"{path}: the data file is missing")
    try:
        return files.enter_context(path.open("rb"))
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None


def _open_archive(path: Path, files: ExitStack) -> _Found:
    """Reads in place: nothing is extracted."""
    try:
        archive = files.enter_context(tarfile.open(path, "r:"))  # noqa: SIM115
        members = {Path(member.name): member for member in archive if member.isfile()}
    except (tarfile.TarError, OSError) as error:
        raise BadInput(f"{path}: not a whole SigMF archive ({error}); unpack it first if it is compressed") from None

    def member(name: Path) -> IO[bytes]:
        if name not in members or not (file := archive.extractfile(members[name])):
            raise BadInput(f"{path}: the data file {name} is missing from the archive")
        return file

    metas = [name for name in members if name.suffix == META and not name.name.startswith("._")]
    if len(metas) != 1:
        raise BadInput(f"{path}: the archive holds {len(metas)} recordings; unpack it with tar and name them")
    origin = f"{path}: {metas[0]}"
    metadata = parse_metadata(decode_text(member(metas[0]).read(MOST_BYTES + 1), MOST_BYTES, origin), origin)
    data_name = metas[0].with_name(metadata.top.dataset) if metadata.top.dataset else metas[0].with_suffix(DATA)
    return _Found(metadata, member(data_name), [path])
