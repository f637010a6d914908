"""The yardstick: least-squares channels and ESPRIT's delays in plain NumPy."""

import numpy as np

from rx_pipeline.model import waveform
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.wire.messages import Array


def least_squares_channels(scenario: Scenario, samples: Array) -> Array:
    """(users, waveguides, subcarriers) from one frame's (waveguides, samples)."""
    symbols = samples[:, : scenario.pilot_samples].reshape(len(samples), scenario.pilots.symbols, -1)
    spectra = np.fft.fft(symbols[..., scenario.radio.cyclic_prefix :].astype(complex), norm="ortho")
    uncovered = np.fft.fftshift(spectra, -1) * waveform.cover(scenario).conj()
    return np.asarray(np.einsum("pk,mpl->kml", np.linalg.pinv(waveform.pilot_matrix(scenario)), uncovered))


def esprit_delays(channels: Array, paths: int) -> Array:
    """(..., paths) in samples. The signal space of half-length snapshots turns by each path's phase step."""
    length = channels.shape[-1]
    snapshots = np.lib.stride_tricks.sliding_window_view(channels, length // 2, axis=-1)
    space = np.linalg.eigh(snapshots.mT @ snapshots.conj()).eigenvectors[..., -paths:]
    early, late = space[..., :-1, :], space[..., 1:, :]
    steps = np.linalg.eigvals(np.linalg.solve(early.conj().mT @ early, early.conj().mT @ late))
    return np.asarray(-np.angle(steps) / (2 * np.pi) % 1 * length)
