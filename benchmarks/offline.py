"""The speed of `process_many` and of `replay`: `python -m benchmarks.offline`."""

import json
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.accuracy import row
from rx_pipeline import Receiver, load_scenario
from tests.helpers import simulate
from tests.running import finish

SITES, ROUNDS, FRAMES, REPLAY_FRAMES = ("demo", "room"), 15, 2000, 30_000


def seconds(call, *arguments):
    start_s = time.perf_counter()
    call(*arguments)
    return time.perf_counter() - start_s


def batching_s(scenario):
    """A frame's time in a loop, at once on one core, and at once on all: (rounds, 3). They take turns."""
    frames, alone, together = np.array(simulate(scenario, FRAMES).samples), Receiver(scenario, 1), Receiver(scenario)
    ways = lambda frames: [alone.process(each) for each in frames], alone.process_many, together.process_many
    rounds = [[alone.reset() or together.reset() or seconds(way, frames) for way in ways] for _ in range(ROUNDS + 1)]
    return np.array(rounds[1:]) / FRAMES


def replaying_s(name, folder):
    """A frame's time in `replay`, without the start-up, and in the solving that it reports."""
    for frames in 1, REPLAY_FRAMES:
        finish("sim-source", "record", folder / str(frames), "--scenario", name, "--frames", frames, check=True)
    rounds, options = [], ("--scenario", name, "--out", folder / "out.jsonl")
    for _ in range(3):
        start_s, whole_s = (
            seconds(finish, "rx-pipeline", "replay", folder / str(frames), *options) for frames in (1, REPLAY_FRAMES)
        )
        with (folder / "out.jsonl").open() as lines:
            rounds.append([whole_s - start_s, sum(sum(json.loads(line)["stage_us"].values()) for line in lines) / 1e6])
    return np.array(rounds) / REPLAY_FRAMES


def main():
    for name in SITES:
        rate_hz, times_s = load_scenario(name).radio.frame_rate_hz, batching_s(load_scenario(name))
        shares = [f"{share:.1%}" for share in np.median(times_s, axis=0) * rate_hz]
        gains = np.quantile(times_s[:, 0] / times_s[:, 2], [0.5, 0.1, 0.9])
        row(name, "loop, one core, all cores:", *shares, "{:.2f} ({:.2f} to {:.2f})".format(*gains))
        with tempfile.TemporaryDirectory() as folder:
            whole_s, solving_s = replaying_s(name, Path(folder)).T
        row(
            name,
            "replay:",
            f"{np.median(whole_s) * rate_hz:.1%}",
            f"{np.median(whole_s / solving_s):.2f} × the solving",
        )


if __name__ == "__main__":
    main()
