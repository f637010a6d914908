"""Each waveguide's delay offset, from the channel of a user at a known spot."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rx_pipeline.jit.lanes import Array
from rx_pipeline.model.geometry import Geometry

TRIALS_PER_SAMPLE = 16
LEAST_CAPTURED = 30.0  # noise variances beyond the paths' own count: less may be noise
STRAY = 0.5  # samples from the median: a frame whose paths slipped onto their neighbours


class Offsets(NamedTuple):
    offset_s: Array  # (waveguides,)
    error_s: Array  # one standard deviation
    frames: int
    explained: float  # the least share of a waveguide's signal that the spot's direct paths account for


def offsets_at(geometry: Geometry, position_m: Array, channels: Iterable[Array]) -> Offsets | None:
    """Slides each waveguide's predicted paths along the delay axis, to where they capture the most.

    Each channel is (waveguides, subcarriers) in units of the noise's deviation. None if the user is heard in none.
    Without a time origin, the first waveguide keeps its offset.
    """
    scenario, band = geometry.scenario, geometry.band
    atoms = band.steering(geometry.delay_samples(position_m)) * band.occupied
    bases = [np.linalg.qr(atoms[antennas].T).Q.T.conj() for antennas in geometry.antennas_by_guide()]
    slides = ([_slide(*guide, band.occupied.sum()) for guide in zip(bases, each, strict=True)] for each in channels)
    if not (heard := list(filter(all, slides))):
        return None
    shift, variance, explained = np.moveaxis(np.array(heard), -1, 0)
    if scenario.fits_time_offset:
        half = len(band.occupied) / 2
        shift, variance = (shift - shift[:, :1] + half) % (2 * half) - half, variance + variance[:, :1]
        variance[:, 0] = 0
    kept = (np.abs(shift - np.quantile(shift, 0.5, axis=0, method="lower")) < STRAY).all(axis=1)
    if not (frames := int(kept.sum())):
        return None
    error = np.sqrt(np.maximum(shift[kept].var(axis=0), variance[kept].mean(axis=0)) / frames)
    offset_s = [guide.delay_offset_s for guide in scenario.waveguides] + shift[kept].mean(axis=0) / band.width_hz
    return Offsets(offset_s, error / band.width_hz, frames, explained[kept].mean(axis=0).min())


def _slide(basis: Array, channel: Array, used: int) -> tuple[float, float, float] | None:
    """The shift in samples, its variance, and the share of the signal that the paths explain."""
    length = len(channel)
    captured = (np.abs(np.fft.ifft(basis * channel, length * TRIALS_PER_SAMPLE, norm="forward")) ** 2).sum(axis=0)
    peak = int(captured.argmax())
    before, top, after = captured.take([peak - 1, peak, peak + 1], mode="wrap")
    if top < LEAST_CAPTURED + len(basis):
        return None
    bend = 2 * top - before - after
    shift = (peak + (after - before) / (2 * bend)) / TRIALS_PER_SAMPLE
    signal = np.sum(np.abs(channel) ** 2) - used + len(basis)
    return (shift + length / 2) % length - length / 2, 1 / (bend * TRIALS_PER_SAMPLE**2), top / max(signal, top)
