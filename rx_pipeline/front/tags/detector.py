"""Finds where a stream repeats itself after one symbol, as a burst's references do.

The stream is summed in short blocks, each with the samples one symbol later. A burst shows as a peak of those sums'
correlation over a window. What is always there, such as a tone or DC, is learnt in the quiet and taken off.
The state moves block by block, so the results do not depend on how the stream is cut.
"""

import cmath
import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.model.bursts import BurstFormat
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.numerics.linalg import power

BLOCKS_IN_A_SYMBOL = 4
FALSE_PEAK = 1e-7  # the chance that noise passes for a burst, in one window
QUIET_WINDOWS, QUIET_RATIO = 2048, 1.5  # the quiet's memory; a louder window counts as only so many times the quiet


class Detector(Struct):
    blocks: int = variable(0)  # since the samples were last broken off
    learnt: int = variable(0)  # windows in all
    quiet: float = variable(0.0)  # a window's energy without a burst
    peak: float = variable(0.0)  # the squared coherence of the best window that is not yet reported, or zero
    peak_block: int = variable(0)  # its first
    peak_turns: float = variable(0.0)  # its phase: the carrier's offset in subcarriers, less a whole number
    found: bool = variable(start=False)  # whether a scan has stopped at that peak

    def __init__(self, scenario: Scenario, burst: BurstFormat) -> None:
        self.guides, self.lag = len(scenario.waveguides), scenario.radio.subcarriers
        self.block = self.lag // BLOCKS_IN_A_SYMBOL
        self.window = int(burst.bodies[burst.references - 1]) // self.block  # blocks
        self.values = self.window * self.block * self.guides
        self.least_peak = -math.expm1(math.log(FALSE_PEAK) / self.values)
        self.products, self.energies = np.zeros(self.window, complex), np.zeros(self.window)  # of the last blocks
        self.steady = np.zeros(1, complex)  # a window's product without a burst
        self.dc = np.zeros(self.guides, complex)


@kernel
def scan(work: Detector, parts: Array) -> int:
    """Takes I and Q of each waveguide in turn. Returns how many samples it has passed, at a peak or near their end."""
    size, lag, slot = 2 * work.guides * work.block, 2 * work.guides * work.lag, work.blocks % work.window
    for first in range(0, len(parts) - lag - size + 1, size):
        _sum_block(work, slot, parts[first : first + size], parts[first + lag : first + lag + size])
        work.blocks, slot = work.blocks + 1, slot + 1 if slot + 1 < work.window else 0
        if work.blocks < work.window:
            continue
        product, energy = 0j, 0.0
        for other in range(work.window):
            product, energy = product + work.products[other], energy + work.energies[other]
        news, most = product - work.steady[0], max(energy, work.quiet) ** 2
        if power(news) > max(work.peak, work.least_peak) * most and energy > 0:
            work.peak, work.peak_block = power(news) / most, work.blocks - work.window
            work.peak_turns = cmath.phase(news) / math.tau
        if slot == 0 and energy > 0:
            _learn_quiet(work, product, energy, parts[first : first + size])
        if work.peak > 0 and work.blocks - work.peak_block >= 2 * work.window:
            work.found = True
            return (first // size + 1) * work.block
    return (len(parts) - lag) // size * work.block


@inline
def _sum_block(work: Detector, slot: int, early: Array, late: Array) -> None:
    real = imag = energy = np.float32(0)
    for index in range(len(early) // 2):
        a, b, c, d = early[2 * index], early[2 * index + 1], late[2 * index], late[2 * index + 1]
        real, imag, energy = real + (a * c + b * d), imag + (a * d - b * c), energy + (a * a + b * b + c * c + d * d)
    work.products[slot], work.energies[slot] = (complex(real, imag), energy / 2) if energy < np.inf else (0j, 0.0)


@inline
def _learn_quiet(work: Detector, product: complex, energy: float, parts: Array) -> None:
    work.learnt += 1
    share = 1 / min(work.learnt, QUIET_WINDOWS)
    counted = QUIET_RATIO * work.quiet / energy if 0 < QUIET_RATIO * work.quiet < energy else 1.0
    work.quiet += share * (counted * energy - work.quiet)
    work.steady[0] += share * counted * (product - work.steady[0])
    for guide in range(work.guides):
        sample = complex(parts[2 * guide], parts[2 * guide + 1])
        if power(sample) <= 2 * energy:  # else it is not finite
            work.dc[guide] += share * counted * (sample - work.dc[guide])
