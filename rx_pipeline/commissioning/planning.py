"""How well a site can locate a user, before anything is built."""

from typing import NamedTuple

import numpy as np

from rx_pipeline.model import waveform
from rx_pipeline.model.ambiguity import mirror_line, mirrored_inside, rival_map
from rx_pipeline.model.bound import cramer_rao
from rx_pipeline.model.geometry import Array, Geometry
from rx_pipeline.model.scenario import Scenario

CELLS = 48  # along each axis
NOTABLE_NOISE_GAIN_DB = 3.0
LEAST_PREFIX_MARGIN = 2.0  # samples


class Plan(NamedTuple):
    cell_m: Array  # (columns, rows, 2)
    bound_m: Array  # (columns, rows): for a user who has the site to itself
    noise_gain_db: float  # the most that sharing the pilots can add
    prefix_margin: float  # samples
    warnings: list[str]


def plan_site(scenario: Scenario) -> Plan:
    geometry, simulation = Geometry(scenario), scenario.simulation
    cell_m = geometry.grid_m((CELLS, CELLS))
    relative_noise = 10 ** ((simulation.noise_dbm - simulation.tx_power_dbm) / 10)
    spots_m = cell_m.reshape(-1, 4, 1, 2)  # a few at a time: a large site's matrices are large
    bounds = [cramer_rao(geometry, part, geometry.paths(part).gain, relative_noise).position_m2 for part in spots_m]
    pilots = waveform.pilot_matrix(scenario)
    noise_gain_db = 10 * np.log10(np.linalg.inv(pilots @ pilots.conj().T).diagonal().real.max() * pilots.shape[1])
    margin = scenario.radio.cyclic_prefix - geometry.delay_range_samples()[1]

    warnings = _ambiguities(geometry, cell_m)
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
    return Plan(cell_m, np.sqrt(bounds).reshape(CELLS, CELLS), max(noise_gain_db, 0), margin, warnings)


def _ambiguities(geometry: Geometry, cell_m: Array) -> list[str]:
    if mirror_line(geometry) is not None:
        share = mirrored_inside(geometry, cell_m).mean()
        where = f"for {share:.0%} of the area it lies inside too" if share else "only the area's edge rules it out"
        return [f"mirror ambiguity: the antennas lie on one line, so each place has a twin; {where}"]
    if share := rival_map(geometry, geometry.grid_m(geometry.grid_shape())).mean():
        return [f"ambiguity: {share:.1%} of the area has nearly the delays of a distant place; add or move an antenna"]
    return []
