"""MATLAB's files up to version 7."""

import math
import struct
import zlib
from collections.abc import Callable, Collection
from pathlib import Path
from typing import IO, Any

import numpy as np

from rx_pipeline.errors import BadInput
from rx_pipeline.recordings.dataset import reading
from rx_pipeline.wire.messages import Array

PIECE = 2**14  # numbers
COMPRESSED, IS_COMPLEX = 15, 0x800
NUMBERS = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}


def mat_shapes(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and kind."""
    from scipy import io

    with reading(path, "a MATLAB file"):
        if io.matlab.matfile_version(str(path))[0] == 2:
            raise BadInput(f"{path}: MATLAB's version 7.3 is not read; save it with -v7")
        return list(io.whosmat(str(path)))


def load_mat(path: Path, names: Collection[str]) -> dict[str, Any]:
    """As SciPy's `loadmat`, which would hold a large complex array twice."""
    from scipy import io

    large = {}
    with reading(path, "a MATLAB file"), path.open("rb") as file:
        order, place = {b"IM": "<", b"MI": ">"}.get(file.read(128)[126:]), 128  # version 4 has no such mark
        for name, shape, kind in mat_shapes(path) if order else []:
            file.seek(place)
            form, size = struct.unpack(f"{order}II", file.read(8))
            place += 8 + size
            if name in names and kind in ("single", "double") and math.prod(shape) > PIECE:
                read = _inflating(file) if form == COMPRESSED else file.read
                if struct.unpack(f"{order}4I", read(16))[2] & IS_COMPLEX:
                    large[name] = _fill(np.empty(shape, "c8" if kind == "single" else "c16", "F"), read, str(order))
        loaded = io.loadmat(str(path), variable_names=[name for name in names if name not in large]) | large
        return {name: loaded[name] for name in names}


def _fill(array: Array, read: Callable[[int], bytes], order: str) -> Array:
    for _ in "shape", "name":
        form, size = struct.unpack(f"{order}II", read(8))
        read(0 if form >> 16 else size + -size % 8)  # a short one lies within its tag
    for part in array.ravel("F").real, array.ravel("F").imag:
        form, size = struct.unpack(f"{order}II", read(8))
        stored = np.dtype(order + NUMBERS[form])  # MATLAB keeps whole numbers in the least type that holds them
        for piece in np.split(part, range(PIECE, len(part), PIECE)):
            piece[:] = np.frombuffer(read(piece.size * stored.itemsize), stored, piece.size)
        read(-size % 8)
    read(1)  # as far as the checksum
    return array


def _inflating(file: IO[bytes]) -> Callable[[int], bytes]:
    def read(size: int) -> bytes:
        data = b""
        while len(data) < size and not inflater.eof and (packed := inflater.unconsumed_tail or file.read(PIECE)):
            data += inflater.decompress(packed, size - len(data))
        return data

    inflater = zlib.decompressobj()
    read(8)  # the array's own tag
    return read
