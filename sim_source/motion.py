"""Where the users are."""

import numpy as np

from rx_pipeline.model.geometry import Array
from rx_pipeline.model.scenario import Scenario


def positions_m(scenario: Scenario, time_s: Array, random: np.random.Generator) -> Array:
    """(times, users, 2). A user with neither a position nor waypoints is somewhere new each time."""
    least, most = np.transpose([scenario.area.x_m, scenario.area.y_m])
    position_m = random.uniform(least, most, (len(time_s), len(scenario.users), 2))
    for index, user in enumerate(scenario.users):
        if user.position_m:
            position_m[:, index] = user.position_m
        elif user.waypoints_m and user.speed_m_s:
            position_m[:, index] = _along_loop(np.array(user.waypoints_m), user.speed_m_s * time_s)
    return position_m


def _along_loop(waypoints_m: Array, walked_m: Array) -> Array:
    loop_m = np.vstack([waypoints_m, waypoints_m[:1]])
    milestones_m = np.append(0, np.linalg.norm(np.diff(loop_m, axis=0), axis=1).cumsum())
    return np.stack([np.interp(walked_m % milestones_m[-1], milestones_m, axis) for axis in loop_m.T], axis=-1)
