"""The users' CP-OFDM pilots after their paths, in the time domain, exact for fractional delays.

A user's symbols differ only by a factor, so its paths make one *pulse* on each waveguide: a symbol and
its delay spread long. A frame is the pulses times the pilots, overlapped and added.
"""

import numpy as np
import scipy.fft

from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Array, Geometry


def synthesise(geometry: Geometry, delay: Array, gain: Array) -> tuple[int, Array]:
    """Frames from paths (frames, users, images, antennas) whose delays are in samples.

    Returns the number of the first sample, which is not positive, and (frames, waveguides, samples).
    """
    scenario = geometry.scenario
    symbol, symbols = scenario.radio.symbol_samples, scenario.pilots.symbols
    first = min(0, int(np.ceil(delay.min())))
    time = np.arange(first, max(0, int(np.ceil(delay.max()))) + symbol)
    pulses = _pulses(geometry, delay, gain, time)

    turn = np.array([[user.frequency_offset_hz] for user in scenario.users]) / scenario.radio.sample_rate_hz
    pilots = waveform.pilot_matrix(scenario) * np.exp(2j * np.pi * turn * symbol * np.arange(symbols))
    if turn.any():
        pulses *= np.exp(2j * np.pi * turn * time)[:, None]
    sent = pilots.T.astype(np.complex64) @ pulses.swapaxes(1, 2)  # (frames, waveguides, symbols, time)
    frames = np.zeros((*sent.shape[:2], (symbols - 1) * symbol + len(time)), np.complex64)
    for index in range(symbols):
        frames[..., index * symbol : index * symbol + len(time)] += sent[:, :, index]
    return first, frames


def _pulses(geometry: Geometry, delay: Array, gain: Array, time: Array) -> Array:
    """(frames, users, waveguides, time)."""
    scenario = geometry.scenario
    radio = scenario.radio
    turns = delay[..., None] * (waveform.subcarrier_numbers(scenario) / -radio.subcarriers)
    angle = (turns - np.rint(turns)).astype(np.float32) * np.float32(2 * np.pi)
    spectrum = np.empty(angle.shape, np.complex64)  # single-precision cosines are many times faster than exp
    spectrum.real, spectrum.imag = np.cos(angle), np.sin(angle)
    spectrum *= waveform.cover(scenario).astype(np.complex64)
    spectrum *= gain[..., None].astype(np.complex64)
    period = scipy.fft.ifft(spectrum, norm="ortho", overwrite_x=True)

    since_arrival = (time - np.ceil(delay)[..., None].astype(np.int64)).view(np.uint64)  # negative is huge
    each = period.take(time - radio.cyclic_prefix, axis=-1, mode="wrap")
    each *= since_arrival < radio.symbol_samples
    pulses = np.stack(
        [each[..., antennas, :].sum(axis=(2, 3)) for antennas in geometry.antennas_by_guide()], 2
    )
    pulses[..., (time - radio.cyclic_prefix) % 2 == 1] *= -1  # the transform's bin 0 is subcarrier −L/2
    return pulses
