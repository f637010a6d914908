"""What the radio does to the waveguides' signals: noise, DC, quantisation, and an unbroken stream."""

import numpy as np

from rx_pipeline.model.geometry import Array
from rx_pipeline.model.scenario import Scenario
from sim_source.faults import Radio


def amplitude(level_dbm: float) -> float:
    """In √mW."""
    return float(10 ** (level_dbm / 20))


def digitise(scenario: Scenario, radio: Radio, signal: Array, length: int, random: np.random.Generator) -> Array:
    """`length` samples that begin with a (..., waveguides, time) signal.

    They are complex64, or int16 with a last axis of I and Q.
    """
    settings = scenario.simulation
    parts = random.standard_normal((*signal.shape[:-1], length, 2), np.float32)
    parts *= amplitude(settings.noise_dbm) / 2**0.5
    samples = parts.view(np.complex64)[..., 0]
    radio.shape_noise(samples)
    samples[..., : signal.shape[-1]] += signal
    radio.distort(samples)
    if dc := amplitude(settings.dc_dbm):
        samples += dc * np.exp(1j * np.arange(1, signal.shape[-2] + 1))[:, None]  # a phase for each mixer
    if settings.full_scale_dbm is None:
        return samples
    counts = np.rint(parts * (32768 / amplitude(settings.full_scale_dbm)))
    return np.asarray(counts.clip(-32768, 32767), np.int16)


def in_root_mw(scenario: Scenario, samples: Array) -> Array:
    """What `digitise` gave, as complex64."""
    if (full_scale_dbm := scenario.simulation.full_scale_dbm) is None:
        return samples
    return np.asarray((samples * np.float32(amplitude(full_scale_dbm) / 32768)).view(np.complex64)[..., 0])


class Timeline:
    """Joins frames into an unbroken stream, as heard by a sampler with a clock and faults of its own."""

    def __init__(self, scenario: Scenario) -> None:
        self._settings = scenario.simulation
        self._period = scenario.frame_samples * (1 + self._settings.sample_clock_ppm * 1e-6)
        self._pending = np.zeros((len(scenario.waveguides), 0), np.complex64)  # what spills into later frames
        self._sent = 0  # samples, lost ones included
        self._to_lose = self._settings.start_sample % scenario.frame_samples
        self.first_frame = -1 if self._to_lose else 0  # so that the first whole frame is number 0

    def start(self, frame: Array | int) -> Array:
        """Where frames begin, in samples."""
        return np.asarray((frame - self.first_frame) * self._period)

    def append(self, frame: int, first: int, signal: Array, lead: int) -> Array:
        """Adds a frame whose signal begins at its sample `first`. Returns what no later frame can change.

        `lead` is the most samples by which a frame's signal may precede its start.
        """
        begin, count = (int(self.start(frame)) + first - self._sent, int(self.start(frame + 1)) - lead - self._sent)
        signal, begin = signal[:, max(-begin, 0) :], max(begin, 0)
        stream = np.zeros((len(signal), max(count, begin + signal.shape[1], self._pending.shape[1])), np.complex64)
        stream[:, : self._pending.shape[1]] = self._pending
        stream[:, begin : begin + signal.shape[1]] += signal
        self._pending, self._sent = stream[:, count:], self._sent + count
        return self._lose(frame, stream[:, :count])

    def _lose(self, frame: int, stream: Array) -> Array:
        kept = 0
        if frame > 0 and frame % self._settings.lose_every_frames == 0:
            kept = 0 if self._to_lose else stream.shape[1] // 3
            self._to_lose += self._settings.lost_samples
        lost = min(self._to_lose, stream.shape[1] - kept)
        self._to_lose -= lost
        return np.delete(stream, slice(kept, kept + lost), axis=1)
