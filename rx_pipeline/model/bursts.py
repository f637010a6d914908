"""What a tag sends: a short burst that says who it is, at uneven gaps, in a loop.

    │ prefix │ reference │ reference │ prefix │ digit │ prefix │ digit │ …

Every symbol is one *base* symbol with a flat spectrum and a low peak. The references repeat it, which shows that a
burst is there and how far its carrier is off. Each digit of the tag's *code* shifts it cyclically, and turns it by so
many quarters against the symbol before. A shift against the references cannot pass for a time offset. Once the code
is read, all symbols measure the channel.

Users keep these files, so the code and the base symbol must never change.
"""

import hashlib
import math

import numpy as np

from rx_pipeline.model.band import Array, scenario_band
from rx_pipeline.model.scenario import Scenario

LEAST_CODES, QUARTERS, LEAST_REFERENCES = 2**31, 4, 2
MOST_PPM = 30.0  # of a tag's crystal against the receiver's
LOOP_SAMPLES, MOST_BURSTS = 2**20, 8  # in a loop, unless one period is longer
GAP_SPREAD = 0.15  # of the period, either way


def _digest(name: str, purpose: str) -> bytes:
    return hashlib.sha512(f"{purpose}:{name}".encode()).digest()


class BurstFormat:
    def __init__(self, scenario: Scenario) -> None:
        radio, self.band = scenario.radio, scenario_band(scenario)
        self._period = radio.sample_rate_hz / radio.frame_rate_hz
        self.shifts = int(self.band.occupied.sum())
        self.digits = math.ceil(math.log(LEAST_CODES, QUARTERS * max(self.shifts, 1)))
        self.references = max(scenario.pilots.symbols - self.digits, LEAST_REFERENCES)
        steps = [radio.cyclic_prefix, *[radio.subcarriers] * (self.references - 1)]
        self.bodies = np.cumsum(steps + [radio.symbol_samples] * self.digits)  # where each symbol's own samples begin
        self.length = int(self.bodies[-1]) + radio.subcarriers

    def base(self) -> Array:
        """Signs from the Rudin-Shapiro sequence: of its first 64 stretches, that with the lowest peak."""
        index = np.arange(64)[:, None] + np.arange(len(self.band.occupied))
        signs = (-1.0) ** np.bitwise_count(index & index >> 1) * self.band.occupied
        return np.asarray(signs[np.abs(np.fft.fft(signs, 4 * signs.shape[1])).max(axis=1).round(6).argmin()])

    def code(self, name: str) -> int:
        """It depends on the id alone, so adding a tag changes no other."""
        return int(int.from_bytes(_digest(name, "code")) % (QUARTERS * self.shifts) ** self.digits)

    def spectra(self, name: str) -> Array:
        """(symbols, subcarriers)."""
        code, radix = self.code(name), QUARTERS * self.shifts
        digits = [0] * self.references + [code // radix**place % radix for place in range(self.digits)]
        shift, quarters = np.divmod(digits, QUARTERS)
        turns = np.cumsum(quarters)[:, None] / QUARTERS - np.outer(shift, self.band.numbers) / self.shifts
        return np.asarray(self.base() * np.exp(2j * np.pi * turns))

    def samples(self, name: str) -> Array:
        symbols = np.fft.ifft(np.fft.ifftshift(self.spectra(name), axes=1), norm="ortho")
        time = np.arange(self.length)
        symbol = np.searchsorted(self.bodies + symbols.shape[1], time, side="right")
        return np.asarray(symbols[symbol, (time - self.bodies[symbol]) % symbols.shape[1]])

    def gaps(self, name: str) -> Array:
        """From the start of each burst in the tag's loop to the next. Two tags that collide are soon apart again."""
        count = min(max(int(LOOP_SAMPLES / (self._period * (1 + GAP_SPREAD))), 1), MOST_BURSTS)
        draws = np.frombuffer(_digest(name, "gaps"), ">u4", count) / 2**31 - 1
        return np.asarray(np.rint(self._period * (1 + GAP_SPREAD * draws)), np.int64)

    def loop(self, name: str) -> Array:
        gaps = self.gaps(name)
        samples = np.zeros(gaps.sum(), np.complex64)
        samples[(gaps.cumsum() - gaps)[:, None] + np.arange(self.length)] = self.samples(name)
        return samples

    def collision_share(self, tags: int) -> float:
        """Of all bursts, those that another overlaps."""
        return -math.expm1(-2 * (tags - 1) * self.length / self._period)
