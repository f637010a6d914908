"""How well a site can locate a user, before anything is built."""

import math
from typing import NamedTuple

import numpy as np

from rx_pipeline.model import waveform
from rx_pipeline.model.ambiguity import exchangeable_guides, mirror_line, mirrored_inside, rival_map
from rx_pipeline.model.bound import cramer_rao
from rx_pipeline.model.geometry import Array, Geometry
from rx_pipeline.model.scenario import Scenario

CELLS = 48  # along each axis
BATCH_VALUES = 2**16  # spots × antennas × subcarriers: a large site's matrices are large
NOTABLE_NOISE_GAIN_DB = 3.0
LEAST_PREFIX_MARGIN = 2.0  # samples


class Plan(NamedTuple):
    scenario: Scenario
    cell_m: Array  # (columns, rows, 2)
    bound_m: Array  # (columns, rows): for a user who has the site to itself
    noise_gain_db: float  # the most that sharing the pilots can add
    prefix_margin: float  # samples
    warnings: list[str]


def bounds_m(geometry: Geometry, spots_m: Array) -> Array:
    """For a user who has the site to itself, at each of (spots, 2)."""
    scenario, antennas = geometry.scenario, len(geometry.antenna_m)
    relative_noise = 10 ** ((scenario.simulation.noise_dbm - scenario.simulation.tx_power_dbm) / 10)
    batches = math.ceil(len(spots_m) * antennas * max(len(geometry.band.occupied), 4 * antennas) / BATCH_VALUES)
    parts = np.array_split(spots_m[:, None], min(batches, len(spots_m)))
    bounds = [cramer_rao(geometry, part, geometry.paths(part).gain, relative_noise).position_m2 for part in parts]
    return np.asarray(np.sqrt(np.concatenate(bounds))[:, 0])


def twin_share(geometry: Geometry) -> float:
    """Of the area: where a distant place has nearly the same delays."""
    return float(rival_map(geometry, geometry.grid_m(geometry.grid_shape())).mean())


def plan_site(scenario: Scenario) -> Plan:
    geometry = Geometry(scenario)
    cell_m = geometry.grid_m((CELLS, CELLS))
    bound_m = bounds_m(geometry, cell_m.reshape(-1, 2)).reshape(CELLS, CELLS)
    gram = (pilots := waveform.pilot_matrix(scenario)) @ pilots.conj().T
    noise_gain_db = 10 * np.log10(np.max(np.linalg.inv(gram).diagonal().real * gram.diagonal().real))
    margin = (scenario.radio.cyclic_prefix or math.inf) - geometry.delay_range_samples()[1]

    warnings = _ambiguities(geometry, cell_m)
    if pair := exchangeable_guides(geometry):
        warnings.append(
            f"symmetry: if the cables of waveguides {pair[0] + 1} and {pair[1] + 1} are swapped, the positions are "
            "wrong and no check can tell; move an antenna, or try a user at a known place"
        )
    if noise_gain_db > NOTABLE_NOISE_GAIN_DB:
        warnings.append(
            f"pilot conditioning: the condition number is {waveform.pilot_condition(scenario):.0f}, so users near "
            f'each other lose up to {noise_gain_db:.0f} dB; add symbols or use sequence = "dft"'
        )
    if margin < LEAST_PREFIX_MARGIN:
        warnings.append(
            f"cyclic-prefix margin: {margin:.1f} samples leave little room for echoes and time offsets; "
            "lengthen the prefix"
        )
    return Plan(scenario, cell_m, bound_m, max(noise_gain_db, 0), margin, warnings)


def _ambiguities(geometry: Geometry, cell_m: Array) -> list[str]:
    if mirror_line(geometry) is not None:
        share = mirrored_inside(geometry, cell_m).mean()
        where = f"for {share:.0%} of the area it lies inside too" if share else "only the area's edge rules it out"
        return [f"mirror ambiguity: the antennas lie on one line, so each place has a twin; {where}"]
    if share := twin_share(geometry):
        return [f"ambiguity: {share:.1%} of the area has nearly the delays of a distant place; add or move an antenna"]
    return []
