"""Every sample of a two-channel radio at its true rate, in GNU Radio's format: `python -m benchmarks.radio`."""

import tempfile
import time
from pathlib import Path

import msgpack
import numpy as np
import zmq

from benchmarks.accuracy import row
from rx_pipeline.bench.rig import write_scenario
from rx_pipeline.model.loading import load_scenario
from tests.helpers import noise, scenario_with, simulate
from tests.iq_messages import tagged
from tests.running import Lab, heard

FRAMES, SETTLING_FRAMES, PERIOD, MESSAGE_SAMPLES = 6000, 1000, 40_000, 4000
BAND = {"radio.sample_rate_hz": 4e7, "radio.carrier_hz": 5.8e9, "radio.subcarriers": 64, "receiver.clock": "free"}
CASES = {
    "in the open": (scenario_with(BAND, base="demo"), ()),
    "in the open, and three frames overflow": (scenario_with(BAND, base="demo"), range(3000, 3003)),
    "in a room": (scenario_with(BAND, {"user.frequency_offset_hz": 0}, base="room"), ()),
}


def send(sink, positions, frames, dropped):
    """Returns when each frame left, and each answer with its time of arrival."""
    hiss = (np.sqrt(1e-9) * noise(np.random.default_rng(0), MESSAGE_SAMPLES, 2)).astype("<c8").tobytes()
    offset, left_s, answers, start_s = 0, {}, [], time.monotonic()
    for seq, frame in enumerate(frames):
        while (wait_s := start_s + seq / 1000 - time.monotonic()) > 0 or positions.poll(0):
            time.sleep(min(max(wait_s, 0), 2e-4))
            if positions.poll(0):
                answers.append((time.monotonic(), positions.recv_multipart()[1]))
        if seq not in dropped:
            times = [] if seq - 1 in left_s else [(offset, seq // 1000, seq % 1000 / 1000)]
            left_s[seq] = time.monotonic()
            sink.send(tagged(offset, frame + hiss[len(frame) :], times), copy=False)
            for later in range(MESSAGE_SAMPLES, PERIOD, MESSAGE_SAMPLES):
                sink.send(tagged(offset + later, hiss), copy=False)
            offset += PERIOD
    while positions.poll(200):
        answers.append((time.monotonic(), positions.recv_multipart()[1]))
    return left_s, answers


def measure(scenario, dropped, folder):
    frames = [samples.T.tobytes() for samples in simulate(scenario, FRAMES).samples]
    streamed = load_scenario(
        scenario, {"receiver.framing": "search", "radio.frame_gap": PERIOD - scenario.pilot_samples}
    )
    with Lab() as lab:
        sink, positions, stats = lab.socket(zmq.PUSH), lab.listener(b"pos"), lab.listener(b"stats")
        sink.bind(lab.source)
        lab.receiver("--format", "gr-tags", "--socket", "pull", scenario=write_scenario(streamed, folder / "s.toml"))
        heard(stats)
        left_s, answers = send(sink, positions, frames, dropped)
        lost = heard(stats, lambda body: body["source_silent"])["lost"]
    numbered = [(at_s, msgpack.unpackb(payload)["seq"]) for at_s, payload in answers]
    waits_ms = [1000 * (at_s - left_s[seq]) for at_s, seq in numbered if seq >= SETTLING_FRAMES]
    pace = (FRAMES - 1) / 1000 / (left_s[FRAMES - 1] - left_s[0])
    solved = len(waits_ms) / (len(left_s) - SETTLING_FRAMES)
    return f"{pace:.1%}", f"{solved:.1%}", *(f"{wait:.1f}" for wait in np.quantile(waits_ms, [0.5, 0.99])), str(lost)


if __name__ == "__main__":
    print("| case | sender's pace | solved | median latency (ms) | p99 | lost |")
    for name, (scenario, dropped) in CASES.items():
        with tempfile.TemporaryDirectory() as folder:
            row(name, *measure(scenario, dropped, Path(folder)))
