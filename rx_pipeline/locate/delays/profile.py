"""A channel's correlation with every delay in a window, eight delays to a sample."""

import numpy as np

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import WIDTH, Rows, at, conj, to_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.fft import INPUT, Fft, transform
from rx_pipeline.paths import Setup


class Profiler(Struct):
    def __init__(self, setup: Setup, earliest: int) -> None:
        turns = np.outer(np.arange(setup.subcarriers), earliest + np.arange(WIDTH) / WIDTH) / setup.subcarriers
        self.fft = Fft(setup.subcarriers)
        # One block a subcarrier: lane i delays by `earliest + i / 8`.
        self.fractions = to_rows(np.exp(-2j * np.pi * turns).ravel())


@kernel
def delay_profile(profiler: Profiler, channel: Rows, profile: Rows) -> None:
    """profile[i] = a(earliest + i / 8)ᴴ · channel, with a's phase counted from the lowest subcarrier."""
    length = len(profiler.fractions)
    for index in range(length):
        profiler.fft.data[INPUT, index] = profiler.fractions[index] * at(channel, index).conjugate()
    result = profiler.fft.data[transform(profiler.fft)]
    for delay in range(len(profile)):
        profile[delay] = conj(result[delay if delay < length else delay % length])
