"""A receiver under steady load with faults injected: `python -m benchmarks.soak SECONDS RATE_HZ`."""

import itertools
import json
import signal
import sys
import time
from pathlib import Path

import msgpack
import numpy as np

from tests.helpers import scenario_with, simulate
from tests.iq_messages import BAD_FRAMES, UNREADABLE, iq
from tests.running import Lab, accounted, heard

FAULT_EVERY = 250  # frames
PAUSE_S = 0.5  # the receiver is frozen this long, once in each fifth of the run


def resident_mb(process):
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) / 256


def soak(seconds, rate_hz):
    batch, frames = simulate(scenario_with(base="demo"), 500), round(seconds * rate_hz)
    faults = itertools.cycle([None, *(make for _, make in (UNREADABLE | BAD_FRAMES).values())])  # None skips a frame
    memory_mb, worst_m, answers = [], 0.0, 0
    with Lab() as lab:
        receiver, positions, stats = lab.receiver(), lab.listener(b"pos"), lab.listener(b"stats")
        feeder, wake_s = lab.feeder(), np.inf
        heard(stats)
        start_s = time.monotonic()
        for seq in range(frames):
            if seq % 16 == 0:
                time.sleep(max(start_s + seq / rate_hz - time.monotonic(), 0))
                while positions.poll(0):
                    payload, answers = positions.recv_multipart()[1], answers + 1
                    if answers % 16 == 0:
                        body = msgpack.unpackb(payload)
                        found_m = [(user["x_m"], user["y_m"]) for user in body["users"]]
                        worst_m = max(worst_m, np.abs(found_m - batch.position_m[body["seq"] % 500]).max())
            if make := next(faults) if seq % FAULT_EVERY == 100 else iq:
                feeder.send_multipart(make(batch.samples[seq % 500], seq))
            if seq % (frames // 5) == frames // 10:
                memory_mb.append(round(resident_mb(receiver)))
                receiver.send_signal(signal.SIGSTOP)
                wake_s = time.monotonic() + PAUSE_S
            if time.monotonic() > wake_s or seq == frames - 1:
                receiver.send_signal(signal.SIGCONT)
                wake_s = np.inf
        time.sleep(0.5)
        feeder.send_multipart(iq(batch.samples[0], frames))
        counts = heard(stats, lambda body: body["source_silent"] and body["received"])
        memory_mb.append(round(resident_mb(receiver)))
    names = "solved", "shed", "lost", "rejected", "unreadable", "peak_memory_mb"
    totals = {"sent": frames + 1, "accounted": accounted(counts), **{name: round(counts[name]) for name in names}}
    return totals | {"memory_mb": memory_mb, "worst_error_m": round(worst_m, 3)}


if __name__ == "__main__":
    print(json.dumps(soak(*map(float, sys.argv[1:]))))
