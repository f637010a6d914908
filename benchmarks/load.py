"""A receiver under more than it can take, beside others on one core, and at its start: `python -m benchmarks.load`.

It needs Linux. Give names from `TRIALS` to run only those.
"""

import os
import signal
import sys
import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np

from rx_pipeline.bench.rig import free_endpoint, write_scenario
from tests.helpers import SEARCH, scenario_with, simulate
from tests.iq_messages import iq
from tests.running import Lab, heard

LOAD_S, FRESH_S = 5.0, 0.005
FRAMES = simulate(scenario_with(), 100).samples


class Rig:
    """A receiver, the socket that feeds it, and its listeners."""

    def __init__(self, lab, scenario="scheme2"):
        self.receiver, self.positions = lab.receiver(scenario=scenario), lab.listener(b"pos")
        self.stats, self.feeder, self.seq = lab.listener(b"stats"), lab.feeder(), 0
        heard(self.stats)

    def feed(self, rate_hz, seconds, pieces=FRAMES):
        """Returns the rate that it held, in messages a second."""
        start_s, first = time.monotonic(), self.seq
        while (elapsed_s := time.monotonic() - start_s) < seconds:
            if self.seq - first > rate_hz * elapsed_s:
                time.sleep(2e-4)
            else:
                self.feeder.send_multipart(iq(pieces[self.seq % len(pieces)], self.seq))
                self.seq += 1
        return (self.seq - first) / seconds

    def recovery_s(self):
        """Until a frame is answered as promptly as usual."""
        start_s = time.monotonic()
        while True:
            self.feed(1000, 0.001)
            while self.positions.poll(0):
                if time.time_ns() - msgpack.unpackb(self.positions.recv_multipart()[1])["t_ns"] < FRESH_S * 1e9:
                    return time.monotonic() - start_s

    def totals(self):
        return heard(self.stats, lambda body: body["source_silent"] and body["solved"])


def flood(lab, _):
    rig = Rig(lab)
    sent_hz = rig.feed(np.inf, LOAD_S)
    rig.positions = lab.listener(b"pos")  # the first has seconds of answers to read
    recovery_s, totals = rig.recovery_s(), rig.totals()
    return (
        f"{sent_hz:.0f} frames a second: {totals['solved'] / LOAD_S:.0f} solved, fresh {recovery_s:.2f} s after, "
        f"{totals['peak_memory_mb']:.0f} MB"
    )


def unframed(lab, folder):
    scenario = scenario_with(SEARCH)
    rig = Rig(lab, write_scenario(scenario, folder / "s.toml"))
    sent_hz = 100 * rig.feed(1000, LOAD_S, [np.hstack(simulate(scenario, 100).samples)])
    totals = rig.totals()
    return f"{sent_hz:.0f} frames a second: {totals['solved'] / LOAD_S:.0f} solved, {totals['lost']} lost"


def slow(lab, _):
    rig, positions = Rig(lab, "room"), lab.listener(b"pos")
    frames, ages_ms = simulate(scenario_with(base="room"), 5000).samples, []
    start_s = time.monotonic()
    while (elapsed_s := time.monotonic() - start_s) < LOAD_S:
        while rig.seq < 8000 * elapsed_s:
            rig.feeder.send_multipart(iq(frames[rig.seq % len(frames)], rig.seq))
            rig.seq += 1
        while positions.poll(0):
            ages_ms.append((time.time_ns() - msgpack.unpackb(positions.recv_multipart()[1])["t_ns"]) / 1e6)
        time.sleep(5e-4)
    return f"8000 frames a second of `room`: {len(ages_ms) / LOAD_S:.0f} solved, {np.median(ages_ms):.0f} ms old"


def frozen(lab, _):
    rig = Rig(lab)
    rig.receiver.send_signal(signal.SIGSTOP)
    rig.feed(2000, 2)
    rig.receiver.send_signal(signal.SIGCONT)
    return f"2 s at 2000 frames a second: fresh {rig.recovery_s():.2f} s after"


def oversized(lab, _):
    rig = Rig(lab)
    rig.feeder.send_multipart([b"iq", bytes(200 * 2**20)], copy=False)
    return f"one message of 200 MB: fresh {rig.recovery_s():.2f} s after"


def sites(lab, _):
    """All receivers hear one source and share one core; the source and the subscribers have the other."""
    cores, receivers, lines = sorted(os.sched_getaffinity(0)), [], []
    os.sched_setaffinity(0, cores[:1])
    lab.simulator(scenario="demo")
    for count in range(1, 9):
        lab.results = free_endpoint()
        os.sched_setaffinity(0, cores[-1:])
        lab.receiver(scenario="demo")
        os.sched_setaffinity(0, cores[:1])
        receivers.append((lab.listener(b"stats"), lab.listener(b"pos")))
        heard(receivers[-1][0], lambda body: body["solved"] > 1000)
        before = [_newest(stats)["shed"] for stats, _ in receivers]
        time.sleep(LOAD_S)
        lines.append(f"{count}: {sum(_newest(stats)['shed'] for stats, _ in receivers) - sum(before)} shed")
    os.sched_setaffinity(0, cores)
    return "; ".join(lines)


def _newest(stats):
    while stats.poll(0):
        stats.recv_multipart()
    return heard(stats)


def start(lab, folder):
    times_s = []
    os.environ["NUMBA_CACHE_DIR"] = str(folder)
    for _ in "empty", "warm":
        start_s, receiver, peak_mb = time.monotonic(), lab.receiver(), 0
        while "ready" not in receiver.log():
            peak_mb = max(peak_mb, int(Path(f"/proc/{receiver.pid}/statm").read_text().split()[1]) / 256)
            time.sleep(0.02)
        times_s.append(f"{time.monotonic() - start_s:.1f} s and {peak_mb:.0f} MB")
        receiver.kill()
        receiver.wait()
    del os.environ["NUMBA_CACHE_DIR"]
    return "ready after {} with an empty cache, and {} with a warm one".format(*times_s)


TRIALS = {trial.__name__: trial for trial in (flood, unframed, slow, frozen, oversized, sites, start)}

if __name__ == "__main__":
    for name in sys.argv[1:] or TRIALS:
        with tempfile.TemporaryDirectory() as folder, Lab() as lab:
            print(f"{name}: {TRIALS[name](lab, Path(folder))}", flush=True)
