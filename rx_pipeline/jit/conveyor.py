"""Carries the contents of arrays from one thread to another, through a ring of slots.

A core waits long for each cache line that another has just written. One copy fetches many lines at once.
"""

from collections.abc import Sequence

import numpy as np

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.native import copy_bytes
from rx_pipeline.jit.struct import Struct

SLOTS, LINE_BYTES = 8, 64


class Conveyor(Struct):
    source: Array  # addresses, as is the next
    target: Array
    size: Array  # in bytes
    stored: Array  # (slots, arrays): addresses within `memory`
    memory: Array


def make_conveyor(sources: Sequence[Array], targets: Sequence[Array]) -> Conveyor:
    """The arrays are contiguous, and pair up in size."""
    size = np.array([array.nbytes for array in sources])
    if size.tolist() != [array.nbytes for array in targets]:
        raise TypeError("a conveyor's two ends must be alike")
    slot_bytes = (size.sum() // LINE_BYTES + 1) * LINE_BYTES
    memory = np.zeros(SLOTS * slot_bytes + LINE_BYTES, np.uint8)
    slots = memory.ctypes.data + -memory.ctypes.data % LINE_BYTES + slot_bytes * np.arange(SLOTS)
    source, target = (np.array([array.ctypes.data for array in end]) for end in (sources, targets))
    conveyor = Conveyor(source, target, size, slots[:, None] + size.cumsum() - size, memory)
    vars(conveyor)["arrays"] = sources, targets  # an address keeps nothing alive
    return conveyor


@kernel
def load(conveyor: Conveyor, number: int) -> None:
    """This overwrites the load that came `SLOTS` before."""
    for part in range(len(conveyor.size)):
        copy_bytes(conveyor.stored[number % SLOTS, part], conveyor.source[part], conveyor.size[part])


@kernel
def unload(conveyor: Conveyor, number: int) -> None:
    for part in range(len(conveyor.size)):
        copy_bytes(conveyor.target[part], conveyor.stored[number % SLOTS, part], conveyor.size[part])
