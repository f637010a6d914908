"""Filters that are blind to every path, and so see only noise and DC.

Paths fill a part of the delay axis. The rest of it is there in every frame, whatever the pilots are.
"""

import numpy as np

from rx_pipeline.model import waveform
from rx_pipeline.model.band import LEAKAGE
from rx_pipeline.model.geometry import Array, Geometry
from rx_pipeline.model.grouping import Grouping
from rx_pipeline.model.scenario import Scenario

LEAST_PROBES, MOST_PROBES = 4, 16
DC_REJECTION = 1e8  # how much stronger than the noise the DC filter assumes the paths to be


def _path_space(geometry: Geometry, generous: bool) -> tuple[Array, Array]:
    least, most = geometry.delay_range_samples()
    if generous:  # echoes, time offsets and users outside the area
        least, most = 0, min(geometry.scenario.radio.cyclic_prefix, 2 * most)
    return geometry.band.path_space(least, most)


def noise_probes(scenario: Scenario, grouping: Grouping) -> Array:
    """Orthonormal rows over the small grid, orthogonal to all paths and to DC."""
    geometry, usable = Geometry(scenario, grouping.small), grouping.small.occupied.copy()
    usable[grouping.group_of[scenario.radio.subcarriers // 2]] = False
    for generous in True, False:
        directions, strengths = _path_space(geometry, generous)
        taken = directions[usable][:, strengths > LEAKAGE]
        if (free := len(taken) - taken.shape[1]) >= LEAST_PROBES:
            break
    count = min(max(free, 1), MOST_PROBES)
    taken = taken[:, : len(taken) - count]
    anything = np.random.default_rng(0).standard_normal((len(taken), count))
    probes = np.zeros((count, len(usable)), complex)
    probes[:, usable] = np.linalg.qr(np.hstack([taken, anything])).Q[:, -count:].T
    return probes


def dc_filter(geometry: Geometry) -> tuple[Array, float]:
    """Taps on a symbol's samples that pass DC whole and the least of paths and noise; and the paths' power gain."""
    scenario = geometry.scenario
    length = scenario.radio.subcarriers
    directions, strengths = _path_space(geometry, generous=True)
    directions = directions * waveform.cover(scenario)[:, None]
    shrink = DC_REJECTION * strengths**2 / (1 + DC_REJECTION * strengths**2)
    response = np.eye(1, length, length // 2)[0] - directions @ (shrink * directions[length // 2].conj())
    response /= response[length // 2]
    signal_gain = float(np.sum(np.abs(strengths * (response.conj() @ directions)) ** 2))
    return np.fft.ifft(np.fft.ifftshift(response)).conj(), signal_gain
