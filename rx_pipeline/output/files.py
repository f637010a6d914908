"""Writes results so that a failed run destroys nothing, and text stays text."""

import os
import secrets
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from rx_pipeline.errors import BadInput, printable


@contextmanager
def replacing(path: Path, mode: str) -> Iterator[IO[Any]]:
    """Opens a file that takes the path's place only if the block succeeds."""
    text: dict[str, Any] = {} if "b" in mode else {"encoding": "utf-8", "newline": ""}
    in_place = path.exists() and not path.is_file()  # a pipe or a device
    target = path if in_place else path.resolve()
    draft = target if in_place else target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        file = draft.open(mode, -1 if in_place else 2**17, **text)
    except OSError as error:
        raise BadInput(f"cannot write {path}: {error.strerror}") from None
    try:
        with file:
            yield file
        if not in_place:
            if target.exists():
                shutil.copymode(target, draft)
            os.replace(draft, target)
    finally:
        if not in_place:
            draft.unlink(missing_ok=True)


class GrowingArray:
    """A `.npy` file that is written one complex64 item at a time."""

    def __init__(self, file: IO[bytes], item_shape: tuple[int, ...]) -> None:
        if not file.seekable():
            raise BadInput(f"{file.name}: an array needs a file, not a pipe")
        self._file, self._item_shape, self._count = file, item_shape, 0
        self.finish()

    def append(self, item: NDArray[Any]) -> None:
        self._file.write(item.tobytes())
        self._count += 1

    def finish(self) -> None:
        """Writes the count. NumPy pads the header so that its first axis can grow."""
        header = {"descr": "<c8", "fortran_order": False, "shape": (self._count, *self._item_shape)}
        self._file.seek(0)
        np.lib.format.write_array_header_1_0(self._file, header)


def csv_text(text: str) -> str:
    """A cell that a spreadsheet would run as a formula gets an apostrophe; control characters are spelt out."""
    text = printable(text)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def check_distinct(inputs: Iterable[Path], outputs: Iterable[Path | None]) -> None:
    taken = [path.resolve() for path in inputs]
    for path in filter(None, outputs):
        if path.resolve() in taken:
            raise BadInput(f"{path} is already an input or an output; choose another name")
        taken.append(path.resolve())
