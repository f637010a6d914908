"""Eight discrete Fourier transforms at once, one in each lane, of any length.

Kernels cannot call a library's FFT, and a call from Python takes longer than a small transform.
"""

import numpy as np

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import WIDTH, splat, zero_rows
from rx_pipeline.jit.struct import Struct

INPUT = 0  # the row of `Fft.data` that a transform starts from


class Fft(Struct):
    def __init__(self, length: int) -> None:
        radices, rest = [], length
        for factor in range(2, length + 1):
            while rest % factor == 0:
                radices.append(factor)
                rest //= factor
        twiddle = np.exp(-2j * np.pi * np.arange(length) / length)
        self.data = zero_rows(2, length * WIDTH)  # (2, length) blocks: each pass reads one row and writes the other
        self.radices = np.array(radices, np.int64)
        self.twiddle = twiddle


@kernel
def transform(fft: Fft) -> int:
    """Stockham's self-sorting FFT, unscaled. Returns which row of `data` holds the result."""
    length, stride, side = len(fft.twiddle), 1, INPUT
    for radix in fft.radices:
        source, target, apart = fft.data[side], fft.data[1 - side], length // radix
        for start in range(0, apart, stride):
            if radix == 2:
                turn = fft.twiddle[start]
                for i in range(start, start + stride):
                    even, odd = source[i], source[i + apart]
                    target[i + start], target[i + start + stride] = even + odd, (even - odd) * turn
                continue
            for i in range(start, start + stride):
                for output in range(radix):
                    block = splat(0j)
                    for term in range(radix):
                        block += source[i + term * apart] * fft.twiddle[term * output % radix * apart]
                    target[i + start * (radix - 1) + output * stride] = block * fft.twiddle[start * output]
        stride *= radix
        side = 1 - side
    return side
