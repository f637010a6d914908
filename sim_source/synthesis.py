"""The users' CP-OFDM pilots after their paths, in the time domain, exact for fractional delays.

A user's symbols differ only by a factor, so its paths make one *pulse* on each waveguide: a symbol and
its delay spread long. A frame is the pulses times the pilots, overlapped and added.
"""

import cmath
import math

import numpy as np
import scipy.fft

from rx_pipeline.jit.compile import kernel
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Array, Geometry


class Synthesiser:
    def __init__(self, geometry: Geometry, responses: Array) -> None:
        """`responses` are the radio's, (waveguides, subcarriers)."""
        scenario = geometry.scenario
        self._radio, self._guide_of = scenario.radio, geometry.guide_of
        self._covers = (waveform.cover(scenario) * responses)[geometry.guide_of]
        self._turn = np.array([[user.frequency_offset_hz] for user in scenario.users]) / self._radio.sample_rate_hz
        starts = self._radio.symbol_samples * np.arange(scenario.pilots.symbols)
        pilots = waveform.pilot_matrix(scenario) * np.exp(2j * np.pi * self._turn * starts)
        self._pilots = pilots.T.astype(np.complex64)

    def frames(self, delay: Array, gain: Array) -> tuple[int, Array]:
        """Frames from paths (frames, users, images, antennas) whose delays are in samples.

        Returns the number of the first sample, which is not positive, and (frames, waveguides, samples).
        """
        radio, (count, users) = self._radio, delay.shape[:2]
        spectra = np.empty((*delay.shape, radio.subcarriers), np.complex64)
        _fill_spectra(spectra.reshape(delay.size, -1), delay.ravel(), gain.ravel(), self._covers)
        periods = scipy.fft.ifft(spectra, norm="ortho", overwrite_x=True)

        arrival = np.ceil(delay).astype(np.int64)
        first, end = min(0, int(arrival.min())), max(0, int(arrival.max())) + radio.symbol_samples
        pulses = np.zeros((count, self._guide_of[-1] + 1, users, end - first), np.complex64)
        _add_paths(pulses, periods, arrival, self._guide_of, first, radio.cyclic_prefix)
        if self._turn.any():
            pulses *= np.exp(2j * np.pi * self._turn * np.arange(first, end))

        symbols = self._pilots @ pulses  # (frames, waveguides, symbols, time)
        length = (len(self._pilots) - 1) * radio.symbol_samples + end - first
        frames = np.zeros((*symbols.shape[:2], length), np.complex64)
        _overlap(frames.reshape(-1, length), symbols.reshape(-1, *symbols.shape[2:]), radio.symbol_samples)
        return first, frames


@kernel
def _fill_spectra(spectra: Array, delay: Array, gain: Array, covers: Array) -> None:
    """Each path's subcarriers, in the transform's order, by recurrence outwards from the carrier."""
    half = covers.shape[1] // 2
    for path in range(len(spectra)):
        cover = covers[path % len(covers)]  # its antenna's
        step = cmath.exp(-1j * math.tau * delay[path] / len(cover))
        above, below = gain[path], gain[path] * step.conjugate()
        for number in range(half):
            spectra[path, number] = above * cover[half + number]
            spectra[path, 2 * half - 1 - number] = below * cover[half - 1 - number]
            above, below = above * step, below * step.conjugate()


@kernel
def _add_paths(pulses: Array, periods: Array, arrival: Array, guide_of: Array, first: int, prefix: int) -> None:
    """A path's symbol is its periodic signal, switched on when it arrives."""
    length = periods.shape[4]
    for frame, user, image, antenna in np.ndindex(arrival.shape):
        start, period = arrival[frame, user, image, antenna], periods[frame, user, image, antenna]
        pulse, phase = pulses[frame, guide_of[antenna], user, start - first :], (start - prefix) % length
        for time in range(prefix + length):
            pulse[time] += period[phase]
            phase = phase + 1 if phase + 1 < length else 0


@kernel
def _overlap(signals: Array, symbols: Array, spacing: int) -> None:
    for row, symbol in np.ndindex(symbols.shape[:2]):
        signal = signals[row, symbol * spacing :]
        for time in range(symbols.shape[2]):
            signal[time] += symbols[row, symbol, time]
