"""A sounding's time against the number of its frequencies: `python -m benchmarks.responses`."""

import numpy as np

from benchmarks.accuracy import row
from rx_pipeline import Receiver
from tests.sounder import BENCH_ROOM, bench, frequencies_hz, sound

POINTS, SOUNDINGS, SETTLING = (101, 1601), 1500, 300


def times_us(scenario):
    """The front end's and the back end's mean, for each number of points. They take turns, sounding by sounding."""
    runs = [(Receiver(scenario), sound(scenario, frequencies_hz(scenario, points), SOUNDINGS)) for points in POINTS]
    spent_us = np.zeros((SOUNDINGS, len(POINTS), 2))
    for number, turn in np.ndindex(SOUNDINGS, len(POINTS)):
        receiver, sounded = runs[turn]
        user, time_s = scenario.users[sounded.user[number]].id, sounded.time_s[number]
        stage_us = receiver.process_channel(sounded.h[number], sounded.frequency_hz, user, time_s).stage_us
        spent_us[number, turn] = stage_us["response"], sum(stage_us.values()) - stage_us["response"]
    return spent_us[SETTLING:].mean(axis=0).T


if __name__ == "__main__":
    for name, room in ("in the open", {}), ("in a room", BENCH_ROOM):
        front_us, back_us = times_us(bench(room))
        row(name, *(f"{each:.0f}" for each in (*front_us, *back_us)), f"{back_us[1] / back_us[0]:.2f}")
