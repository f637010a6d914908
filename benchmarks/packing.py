"""What filling a form saves over packing each `pos` message anew: `python -m benchmarks.packing`."""

import timeit

import msgpack
import numpy as np

from rx_pipeline import Receiver
from rx_pipeline.wire.messages import Header, pos_body
from rx_pipeline.wire.packing import PosPacker
from tests.helpers import scenario_with, simulate

ROUNDS, CALLS = 21, 1000


def main():
    receiver, samples = Receiver(scenario := scenario_with()), simulate(scenario, 1).samples[0]
    header, estimate, packer = Header("stream", 1, 2), receiver.process(samples), PosPacker()
    calls = {
        "solving": lambda: receiver.process(samples),
        "plain msgpack": lambda: msgpack.packb(pos_body(header, estimate)),
        "a filled form": lambda: packer.pack(header, estimate, 1.0, 2.0),
    }
    rounds_s = [[timeit.timeit(call, number=CALLS) / CALLS for call in calls.values()] for _ in range(ROUNDS)]
    for name, time_s in zip(calls, np.median(rounds_s, axis=0), strict=True):
        print(f"{name}: {1e6 * time_s:.1f} µs")


if __name__ == "__main__":
    main()
