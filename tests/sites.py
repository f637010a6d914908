"""Sites in simulated rooms, for comparing a plan with the fixes."""

import numpy as np

from sim_source.studies.trials import run_trials
from tests.helpers import scenario_with

FREE = {"receiver.clock": "free"}
RODS = {
    "waveguide": [
        {"sink_m": [0, 0, 2.6], "antennas_m": [[1, 0, 2.6], [5, 0, 2.6], [9, 0, 2.6]]},
        {"sink_m": [0, 8, 2.6], "antennas_m": [[0.5, 8, 2.6], [6, 8, 2.6], [10, 8, 2.6]]},
    ]
}
ANYWHERE_IN_STEP = {"receiver": {"echoes": True}, "pilots.sequence": "dft", "user": [{"id": name} for name in "abc"]}


def small_room(*changes):
    """The site of `tags`, with users who send in step."""
    return scenario_with(ANYWHERE_IN_STEP, {"simulation": {"tx_power_dbm": -10}}, *changes, base="tags")


def measured_median_m(scenario, reflection, frames):
    """The walls are half a metre beyond the site, and the ceiling 0.4 m over it. The first frames teach the room."""
    antenna_m = np.concatenate([guide.antennas_m for guide in scenario.waveguides])
    x_m, y_m = np.concatenate([antenna_m[:, :2].T, [scenario.area.x_m, scenario.area.y_m]], axis=1)
    room = {
        "x_m": [x_m.min() - 0.5, x_m.max() + 0.5],
        "y_m": [y_m.min() - 0.5, y_m.max() + 0.5],
        "z_m": [0, antenna_m[:, 2].max() + 0.4],
        "reflection": reflection,
    }
    site = scenario_with({"simulation.room": room, "simulation.antenna_phase_sd_deg": 180}, base=scenario)
    return float(np.nanmedian(run_trials(site, frames).error_m[frames // 4 :]))
