"""The files in a tar or zip archive, read in place: nothing is extracted."""

import bz2
import gzip
import lzma
import tarfile
import zipfile
from collections.abc import Callable, Iterable
from contextlib import ExitStack
from functools import partial
from itertools import accumulate
from pathlib import Path, PurePath
from typing import IO, Any, cast

from rx_pipeline.errors import BadInput
from rx_pipeline.recordings.dataset import DAMAGE, Stored, open_stored
from rx_pipeline.recordings.sigmf_meta import MOST_BYTES

SUFFIXES = ".sigmf", ".tar", ".gz", ".tgz", ".xz", ".bz2", ".zip"
MOST_GROWTH = 100  # samples with noise in them shrink less than tenfold
ALWAYS_ALLOWED_BYTES = 2**26  # a short simulation without noise may shrink more
MOST_MEMBERS = 10_000
_DECOMPRESSORS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ": lzma.open, b"BZh": bz2.open}
Members = dict[PurePath, Callable[[], Stored]]  # how to open each


def list_archive(path: Path, files: ExitStack) -> Members:
    archive = open_stored(path, files)
    try:
        members = (_list_zip if archive.file.read(4) == b"PK\3\4" else _list_tar)(archive, files)
    except BadInput:
        raise
    except (*DAMAGE, ValueError, RuntimeError) as error:  # RuntimeError covers a zip feature that Python lacks
        raise BadInput(f"{path}: not a whole SigMF archive ({error})") from None
    return {name: opener for name, opener in members.items() if not name.name.startswith("._")}  # macOS adds those


def _check_size(size: int, archive: Stored) -> None:
    if size > max(MOST_GROWTH * archive.size, ALWAYS_ALLOWED_BYTES):
        raise BadInput(
            f"{archive.path}: it unpacks to over {MOST_GROWTH} times its size, which no recording of a radio does; "
            "unpack it yourself if you trust it"
        )


def _check_members(sizes: Iterable[int], archive: Stored) -> None:
    for count, total in enumerate(accumulate(sizes)):
        _check_size(total, archive)
        if count >= MOST_MEMBERS:
            raise BadInput(f"{archive.path}: the archive holds over {MOST_MEMBERS} files; unpack the recording")


class _Bounded:
    """A tar stream that refuses to go beyond the limit, before the work of getting there is done."""

    def __init__(self, file: IO[bytes], archive: Stored) -> None:
        self._file, self._archive, self.tell = file, archive, file.tell

    def seek(self, position: int) -> int:
        _check_size(position, self._archive)
        return self._file.seek(position)

    def read(self, size: int) -> bytes:
        _check_size(self._file.tell() + size, self._archive)
        if not 0 <= size <= 2 * MOST_BYTES:  # tarfile reads an extended header whole
            raise tarfile.ReadError("a header is too large")
        return self._file.read(size)


def _list_tar(archive: Stored, files: ExitStack) -> Members:
    def opened() -> tarfile.TarFile:
        """Each member gets its own, as going back in a compressed stream means starting again."""
        file = open_stored(archive.path, files).file
        start = file.read(8)
        file.seek(0)
        for mark, decompress in _DECOMPRESSORS.items():
            file = files.enter_context(decompress(file)) if start.startswith(mark) else file
        return tarfile.TarFile(fileobj=cast(IO[bytes], _Bounded(file, archive)))

    def member(entry: tarfile.TarInfo) -> Stored:
        file = cast(IO[bytes], opened().extractfile(entry))
        return Stored(file, entry.size, f"{archive.path}: {entry.name}", archive.path)

    listed = opened()
    _check_members((entry.size for entry in listed), archive)
    while cast(IO[bytes], listed.fileobj).read(2**20):  # the compressor's checksum is at the very end
        pass
    return {PurePath(entry.name): partial(member, entry) for entry in listed if entry.isfile()}


def _list_zip(archive: Stored, files: ExitStack) -> Members:
    listed = files.enter_context(zipfile.ZipFile(archive.file))
    entries = [entry for entry in listed.infolist() if not entry.is_dir()]
    _check_members((entry.file_size for entry in entries), archive)
    for entry in entries:
        # With other methods, Python unpacks a piece whole, however far beyond its stated size that goes.
        if entry.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise BadInput(f"{archive.path}: {entry.filename} is not compressed with deflate; unpack the archive")
        with listed.open(entry) as file:  # one that is longer than it says fails its checksum
            while file.read(2**20):
                pass

    def member(entry: zipfile.ZipInfo) -> Stored:
        file = files.enter_context(listed.open(entry))
        return Stored(file, entry.file_size, f"{archive.path}: {entry.filename}", archive.path)

    return {PurePath(entry.filename): partial(member, entry) for entry in entries}
