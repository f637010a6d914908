"""A look at raw samples before anything is computed from them."""

import numpy as np

from rx_pipeline.errors import Rejected
from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct

NOT_FINITE, TOO_LARGE, ALL_ZERO = -1, -2, -3
REJECTIONS = {
    NOT_FINITE: ("not-finite", "the samples hold NaN or infinity"),
    TOO_LARGE: ("too-large", "the samples exceed 1e30; is the sample format right?"),
    ALL_ZERO: ("all-zero", "every sample is zero"),
}
LEAST_PILE = 4  # equal peaks that show a rail; noise does not repeat its peak this often
# A float32's magnitude sorts as its bits do, and integer comparisons vectorise whatever the value.
_LEVELS = np.array([np.inf, 1e30, 32767, 127, 1], np.float32)
_INFINITY, _LARGEST, _INT16_RAIL, _INT8_RAIL, _ONE = _LEVELS.view(np.int32).tolist()
_MAGNITUDE, _FRACTION = 0x7FFFFFFF, 0x1FFFF  # the second is clear in every whole number under 128
_RAIL_WIDTH = 512  # in last places: enough for +32767 to count with −32768


class Bits(Struct):
    def __init__(self, samples: Array) -> None:
        """A view of contiguous complex64 samples."""
        self.values = samples.reshape(-1).view(np.int32)


@kernel
def screen(samples: Bits) -> int:
    """The number of clipped I and Q values, or a key of `REJECTIONS`."""
    bits = samples.values
    peak = used = np.int32(0)
    for index in range(len(bits)):
        peak = max(peak, np.int32(bits[index] & _MAGNITUDE))
        used = np.int32(used | bits[index])
    if peak >= _INFINITY:
        return NOT_FINITE
    if peak > _LARGEST:
        return TOO_LARGE
    if peak == 0:
        return ALL_ZERO
    rail, pile = np.int32(peak - _RAIL_WIDTH), np.int32(0)
    for index in range(len(bits)):
        pile = np.int32(pile + (1 if np.int32(bits[index] & _MAGNITUDE) >= rail else 0))
    coarse = _ONE <= peak < _INT8_RAIL and used & _FRACTION == 0  # a few whole steps: equal peaks are chance
    at_int16_rail = _INT16_RAIL <= peak <= _INT16_RAIL + _RAIL_WIDTH
    return int(pile) if at_int16_rail or (pile >= LEAST_PILE and not coarse) else 0


def rejection(code: int) -> Rejected:
    return Rejected(*REJECTIONS[code])
