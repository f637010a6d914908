"""Time and memory against a site's size, in one process: `python -m benchmarks.scaling`."""

import time
import tracemalloc
from itertools import islice

import numpy as np

from rx_pipeline import Receiver
from rx_pipeline.jit.compile import bind, kernel
from rx_pipeline.locate.search import Search, scan_area
from rx_pipeline.model.loading import load_scenario
from tests.helpers import IN_A_ROOM, scenario_with, simulate, users

ROUNDS, FRAMES = 15, 6
SETTLING_FRAMES, STREAM_FRAMES = 300, 40  # the second in each round


def crowd(count):
    spots_m = np.random.default_rng(0).uniform(-7.5, 7.5, (count, 2)).tolist()
    return users(position_m=spots_m) | {"pilots.sequence": "dft", "pilots.symbols": count + 4}


def ring(guides, antennas):
    """Waveguides 10 m or more long, tangent to a circle round the area."""
    along_m = np.linspace(-5, 5, antennas + 1) * (1.5 if antennas < 4 else 2.4)
    turns = np.exp(2j * np.pi * np.arange(guides) / guides)
    rows = [[[spot.real, spot.imag, 3] for spot in ((12 + 1j * along_m) * turn).tolist()] for turn in turns]
    return {"waveguide": [{"sink_m": row[0], "antennas_m": row[1:]} for row in rows], "radio.cyclic_prefix": 20}


LARGE = {"radio.subcarriers": 1024, "radio.sample_rate_hz": 4e8, "radio.cyclic_prefix": 96}
SITES = {
    "Scheme 2": scenario_with(),
    "Scheme 2, walking": scenario_with(base="demo"),
    "320 subcarriers": scenario_with({"radio.subcarriers": 320}),
    "20 waveguides": scenario_with(ring(20, 3)),
    "4 users, dft": scenario_with(crowd(4)),
    "40 users, dft": scenario_with(crowd(40)),
    "large": scenario_with(crowd(16), ring(8, 8), LARGE),
}
STREAMS = "Scheme 2", "320 subcarriers", "20 waveguides", "4 users, dft", "40 users, dft"


@kernel
def scan_for_one_user(search, frame):
    return scan_area(search, frame.setup, frame.message[0])


def timers(scenario):
    """Calls that each give a dictionary of microseconds; and the work arrays' megabytes."""
    frames = simulate(scenario, FRAMES).samples
    Receiver(scenario)  # so that loading the kernels is not counted as memory
    tracemalloc.start()
    ours = Receiver(scenario, threads=1)
    memory_mb = tracemalloc.get_traced_memory()[0] / 2**20
    tracemalloc.stop()
    paper = Receiver(load_scenario(scenario, {"receiver.refine": False}), threads=1, most_passes=1)
    threaded, frame = Receiver(scenario, threads=2), ours.frames.back.latest
    scan = bind(scan_for_one_user, Search(frame.setup, ours.frames.back.grid), frame)

    def stages(receiver, cold=False):
        times_us = [(cold and receiver.reset(), receiver.process(samples).stage_us)[1] for samples in frames]
        medians = {stage: np.median([each[stage] for each in times_us[1:]]) for stage in times_us[0]}
        return medians | {"total": sum(medians.values())}

    def measure():
        tracked, by_delays = stages(ours), stages(paper)["locate"]
        start_s = time.perf_counter()
        scan()
        search_us = 1e6 * (time.perf_counter() - start_s)
        return {
            **{stage: tracked[stage] for stage in ("demod", "ep", "delays")},
            "position from delays": by_delays,
            "refinement": tracked["locate"] + tracked.get("joint", 0) - by_delays,
            "total": tracked["total"],
            "total, 2 threads": stages(threaded)["total"],
            "total, cold start": stages(ours, cold=True)["total"],
            "one area search": search_us,
        }

    return measure, memory_mb


def stream_timers(scenario):
    """The stages that keep a state share their work out over many frames, so these are means."""
    streams = {}
    for place, variant in (
        ("open", scenario),
        ("room", load_scenario(scenario, IN_A_ROOM | {"simulation.room.bounces": 1})),
    ):
        receiver = Receiver(variant, threads=1)
        frames = iter(simulate(variant, SETTLING_FRAMES + ROUNDS * STREAM_FRAMES).samples)
        for samples in islice(frames, SETTLING_FRAMES):
            receiver.process(samples)
        streams[place] = receiver, frames

    def measure():
        means_us = {}
        for place, (receiver, frames) in streams.items():
            times_us = [receiver.process(samples).stage_us for samples in islice(frames, STREAM_FRAMES)]
            for stage in filter(times_us[0].__contains__, ["echoes", "watch", "track"]):
                means_us[f"{place}: {stage}"] = np.mean([each[stage] for each in times_us])
        return means_us

    return measure


def print_streams():
    prepared = {name: stream_timers(SITES[name]) for name in STREAMS}
    rounds = [{name: measure() for name, measure in prepared.items()} for _ in range(ROUNDS)]
    columns = list(rounds[0][STREAMS[0]])
    print("\n| site |", " | ".join(columns), "|\n|" + "---|" * (len(columns) + 1))
    for name in STREAMS:
        cells = [f"{np.mean([each[name][column] for each in rounds]):.0f}" for column in columns]
        print(f"| {name} |", " | ".join(cells), "|")


def print_sites():
    """The sites take turns, so that a change in the machine's speed meets them all."""
    prepared = {name: timers(scenario) for name, scenario in SITES.items()}
    rounds = [{name: measure() for name, (measure, _) in prepared.items()} for _ in range(ROUNDS)]
    columns = list(rounds[0]["large"])
    print("| site |", " | ".join(columns), "| arrays (MB) |\n|" + "---|" * (len(columns) + 2))
    for name, (_, memory_mb) in prepared.items():
        cells = [f"{np.median([each[name][column] for each in rounds]):.0f}" for column in columns]
        print(f"| {name} |", " | ".join(cells), f"| {memory_mb:.1f} |")


if __name__ == "__main__":
    print_sites()
    print_streams()
