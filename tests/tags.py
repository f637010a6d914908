"""Sites with independent tags, and their streams through the receiver."""

from typing import NamedTuple

import numpy as np

from rx_pipeline import Receiver
from rx_pipeline.front.counts import Counts
from tests.helpers import scenario_with

OPEN = {"simulation.room": None, "receiver.echoes": False}


def tag_site(*changes):
    return scenario_with(*changes, base="tags")


def crowd(count, seed=0):
    """So many tags, each on a walk of its own."""
    routes_m = np.random.default_rng(seed).uniform([1.2, 1.2], [8.8, 6.8], (count, 3, 2)).tolist()
    gait = {"speed_m_s": 1.1, "turn_s": 1, "sway_m": 0.02, "bob_m": 0.02}
    return {"user": [{"id": f"t{number}", "waypoints_m": route_m, **gait} for number, route_m in enumerate(routes_m)]}


def solve_stream(scenario, pieces):
    """The fixes as (user's number, fix), and the counts. Each piece is a place in the stream, and its samples."""
    counts, fixes = Counts(), []
    stream = Receiver(scenario).open_stream(counts, 0.0)

    def drain():
        for outcome in iter(stream.next, None):
            fixes.extend((user, fix) for user, fix in enumerate(outcome.result.users) if fix.status != "absent")

    for position, samples in pieces:
        stream.queue.push(position, samples, 0)
        drain()
    stream.queue.finished = True
    drain()
    return sorted(fixes, key=lambda each: each[1].time_s), counts


class Matched(NamedTuple):
    """A row for each fix."""

    burst: np.ndarray  # -1 for a fix that belongs to none
    error_m: np.ndarray
    cov_m2: np.ndarray
    track_error_m: np.ndarray
    time_s: np.ndarray


def match(fixes, sent):
    time_s, user = np.array([fix.time_s for _, fix in fixes]), np.array([user for user, _ in fixes])
    near = (np.searchsorted(sent.time_s, time_s - 1e-6)[:, None] + np.arange(10)).clip(max=len(sent.time_s) - 1)
    own = (sent.user[near] == user[:, None]) & (np.abs(sent.time_s[near] - time_s[:, None]) < 1e-6)
    burst = np.where(own.any(axis=1), near[np.arange(len(near)), own.argmax(axis=1)], -1)
    place_m, track_m = np.array([fix[2:4] for _, fix in fixes]), np.array([fix.track[:2] for _, fix in fixes])
    cov_m2, true_m = np.array([fix.cov_m2 for _, fix in fixes]), sent.position_m[burst]
    return Matched(burst, place_m - true_m, cov_m2, track_m - true_m, time_s)


def with_new_routes(scenario, seed):
    """Everyone keeps their gait and their clock."""
    people = [user.model_dump(exclude_defaults=True) for user in scenario.users]
    for person, other in zip(people, crowd(len(people), seed)["user"], strict=True):
        route_m = ((np.array(other["waypoints_m"]) - [5, 4]) * [2, 8 / 3]).tolist()
        person.update({"waypoints_m": route_m} if "waypoints_m" in person else {"position_m": route_m[0]})
    return scenario_with({"user": people, "simulation.seed": seed}, base=scenario)
