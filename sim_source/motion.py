"""Where the users are."""

import math

import numpy as np

from rx_pipeline.model.geometry import Array
from rx_pipeline.model.scenario import Scenario, User

STRIDE_M = 0.7  # a walker bobs once in each, and sways once in two
HEADING_S = 0.5  # the gait follows the mean velocity over this time, so it never jumps


def positions_m(scenario: Scenario, time_s: Array, random: np.random.Generator) -> tuple[Array, Array]:
    """The places, (times, users, 2), and how far bobbing raises them, (times, users).

    A user with neither a position nor waypoints is somewhere new each time.
    """
    least, most = np.transpose([scenario.area.x_m, scenario.area.y_m])
    position_m = random.uniform(least, most, (len(time_s), len(scenario.users), 2))
    raised_m = np.zeros(position_m.shape[:2])
    for index, user in enumerate(scenario.users):
        if user.position_m:
            position_m[:, index] = user.position_m
        elif user.waypoints_m and user.speed_m_s:
            position_m[:, index], raised_m[:, index] = _walk(user, user.speed_m_s, time_s)
    return position_m, raised_m


def _walk(user: User, speed_m_s: float, time_s: Array) -> tuple[Array, Array]:
    times_s = time_s + np.array([[0], [-HEADING_S / 2], [HEADING_S / 2]])
    place_m, before_m, after_m = _along_loop(user, speed_m_s, speed_m_s * times_s)
    pace = (after_m - before_m) / (HEADING_S * speed_m_s)  # of unit length in full stride
    strides = speed_m_s * time_s / STRIDE_M
    sway_m = user.sway_m * np.sin(math.pi * strides)[:, None] * pace[:, ::-1] * [-1, 1]
    return place_m + sway_m, user.bob_m * np.sin(math.tau * strides) * np.linalg.norm(pace, axis=1)


def _along_loop(user: User, speed_m_s: float, walked_m: Array) -> Array:
    """Time is counted in metres at full speed, so a stop is a leg that leads nowhere."""
    loop_m = np.repeat(np.array(user.waypoints_m), 2, axis=0)
    loop_m = np.vstack([loop_m[1:], loop_m[:2]])
    legs_m = np.linalg.norm(np.diff(loop_m, axis=0), axis=1)
    legs_m[1::2] = user.stop_s * speed_m_s
    milestones_m = np.append(0, legs_m.cumsum())
    lap_m = milestones_m[-1]
    place_m = np.stack([np.interp(walked_m % lap_m, milestones_m, axis) for axis in loop_m.T], axis=-1)
    if turn_m := min(user.turn_s * speed_m_s, lap_m):
        headings = np.diff(loop_m, axis=0) / np.maximum(legs_m, 1e-300)[:, None]
        from_corner_m = (walked_m[..., None] - milestones_m[:-1] + lap_m / 2) % lap_m - lap_m / 2
        place_m += _corner_cut_m(from_corner_m, turn_m) @ (headings - np.roll(headings, 1, axis=0))
    return place_m


def _corner_cut_m(from_corner_m: Array, turn_m: float) -> Array:
    """What a unit change of heading adds to the sharp path, if its acceleration is a raised cosine."""
    share = np.maximum(0.5 - np.abs(from_corner_m) / turn_m, 0)
    return np.asarray(turn_m * (share**2 / 2 - (1 - np.cos(math.tau * share)) / math.tau**2))
