"""The benchmark's experiments."""

import logging
import platform
import tempfile
import time
from contextlib import ExitStack
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple

import msgpack
import numpy as np

from rx_pipeline.bench.esprit import esprit_delays, least_squares_channels
from rx_pipeline.bench.rig import Rig, capture, write_scenario
from rx_pipeline.errors import Failure
from rx_pipeline.jit.threads import usable_cores
from rx_pipeline.model.loading import load_scenario
from rx_pipeline.model.scenario import FRAMED, Scenario
from rx_pipeline.receiver import Receiver
from rx_pipeline.wire.messages import Array, Body, read_samples

log = logging.getLogger(__name__)
PERCENTILES = {"p50": 50, "p90": 90, "p99": 99, "p99.9": 99.9, "worst": 100}
LOAD = 0.3  # of the time that solving takes, while latency is measured
WARM_UP = 0.1  # of the frames


class Results(NamedTuple):
    summary: Body
    times_us: dict[str, dict[str, Array]]  # by case and stage: every frame's


def measure(scenario: Scenario, seconds: int) -> Results:
    """The ratios and the capacity are for the scenario as it is, but framed."""
    scenario = load_scenario(scenario, FRAMED)
    scenario.need_frames()
    cases, times_us = {}, {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "scenario.toml")
        for case, variant in _cases(scenario).items():
            log.info("latency: %s", case)
            cases[case], times_us[case] = _latencies(variant, write_scenario(variant, path), seconds)
        write_scenario(scenario, path)
        log.info("ratios to a bare relay and to ESPRIT")
        ratios = _ratios(scenario, path, count=2 * seconds)
        log.info("the highest rate without loss")
        capacity = _capacity(scenario, path, ratios["receiver"]["frames_per_s"], seconds)
    return Results({"site": scenario.name, **_machine(), "cases": cases, **capacity, **ratios}, times_us)


def _cases(scenario: Scenario) -> dict[str, Scenario]:
    """The last two are the built-in room's, since a scenario need not have one."""
    anywhere = {f"user.{key}": None for key in ("position_m", "waypoints_m", "speed_m_s")}
    shared = {"receiver.clock": "shared", "user.time_offset_s": 0, "user.frequency_offset_hz": 0}
    cases = {
        f"{start}, {name}": load_scenario(scenario, {**users, "receiver.delays": delays})
        for start, users in (("tracked", {}), ("cold start", anywhere))
        for name, delays in (("BP-VI", "bpvi"), ("OMP", "omp"))
    }
    room = load_scenario("room")
    return cases | {"room, shared clock": load_scenario(room, shared), "room, free clocks": room}


def _machine() -> Body:
    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    names = [line.partition(":")[2].strip() for line in lines if line.startswith("model name")]
    versions = {name: version(name) for name in ("rx-pipeline", "numpy", "numba", "pyzmq", "msgpack")}
    return {
        "processor": names[0] if names else platform.machine(),
        "cores": usable_cores(),
        "versions": {"python": platform.python_version(), **versions},
    }


def _frame_s(scenario: Scenario, path: Path) -> float:
    """Roughly how long a frame takes. It also compiles, where the user can be told so."""
    receiver, guides = Receiver(scenario), len(scenario.waveguides)
    frames = 48 if scenario.receiver.echoes else 5  # the first ones are slow while the room is learnt
    estimates = [receiver.process(read_samples(body, guides)) for body in capture(path, frames)]
    return float(np.median([sum(estimate.stage_us.values()) for estimate in estimates[frames // 2 :]])) / 1e6


def _latencies(scenario: Scenario, path: Path, seconds: float) -> tuple[Body, dict[str, Array]]:
    rate_hz = min(scenario.radio.frame_rate_hz, float(f"{LOAD / _frame_s(scenario, path):.1g}"))
    frames = max(round(seconds * rate_hz / (1 - WARM_UP)), 10)
    with ExitStack() as stack:
        arrivals_ns, answers = Rig(scenario, path, stack).paced(rate_hz, frames)
    bodies = [msgpack.unpackb(answer) for answer in answers]
    if len(bodies) < 3:
        raise Failure("the receiver solved almost no frame")
    times_us = frame_times_us(bodies, arrivals_ns, rate_hz)
    times_us = {stage: values[round(WARM_UP * len(values)) :] for stage, values in times_us.items()}
    table = {
        stage: dict(zip(PERCENTILES, np.percentile(values, list(PERCENTILES.values())).round(1).tolist(), strict=True))
        for stage, values in times_us.items()
    }
    counts = {"frames": len(times_us["total"]), "unanswered": frames - len(bodies)}
    return {"rate_hz": rate_hz, **counts, "us": table}, times_us


def frame_times_us(bodies: list[Body], arrivals_ns: Array, rate_hz: float) -> dict[str, Array]:
    """Each frame's times but the last's, whose publishing only a later frame could report."""
    times_us = {"decode": np.array([body["decode_us"] for body in bodies[:-1]])}
    for stage in bodies[0]["stage_us"]:
        times_us[stage] = np.array([body["stage_us"][stage] for body in bodies[:-1]])
    times_us["publish"] = np.array([body["last_publish_us"] for body in bodies[1:]])
    times_us["total"] = np.sum(list(times_us.values()), axis=0)
    # The source is never early, so its most punctual frame shows when all were due.
    slot_ns = np.array([round(body["seq"] * 1e9 / rate_hz) for body in bodies])
    due_ns = slot_ns + np.min([body["t_ns"] for body in bodies] - slot_ns)
    return times_us | {"source to subscriber": (arrivals_ns - due_ns)[:-1] / 1000}


def _ratios(scenario: Scenario, path: Path, count: int) -> Body:
    """Receiver, relay and ESPRIT take turns, so a change in the machine's speed meets them all."""
    bodies = capture(path, min(250, 2**26 // (8 * len(scenario.waveguides) * scenario.frame_samples)))
    channels = least_squares_channels(scenario, read_samples(bodies[0], len(scenario.waveguides)))
    paths = min(max(len(guide.antennas_m) for guide in scenario.waveguides), channels.shape[-1] // 2 - 1)
    with ExitStack() as stack:
        ours, bare = (Rig(scenario, path, stack, relay).rounds(bodies, stack) for relay in (False, True))
        rounds = np.array([[*next(ours), *next(bare)[:2], _esprit_us(channels, paths)] for _ in range(count)])
    latency, rate, compute, bare_latency, bare_rate, esprit = rounds.T

    def median(values: Array, digits: int = 0) -> float:
        return round(float(np.median(values)), digits)

    return {
        "receiver": {"latency_us": median(latency), "frames_per_s": median(rate), "compute_us": median(compute, 1)},
        "relay": {"latency_us": median(bare_latency), "frames_per_s": median(bare_rate)},
        "esprit_us": median(esprit),
        "latency_ratio": median(latency / bare_latency, 2),
        "rate_ratio": median(rate / bare_rate, 3),
        "esprit_ratio": median(esprit / compute, 1),
    }


def _esprit_us(channels: Array, paths: int) -> float:
    times_s, end_s = [], time.perf_counter() + 0.05
    while (start_s := time.perf_counter()) < end_s:
        esprit_delays(channels, paths)
        times_s.append(time.perf_counter() - start_s)
    return 1e6 * float(np.median(times_s))


def _capacity(scenario: Scenario, path: Path, guess_hz: float, seconds: int) -> Body:
    """Bisects on the real source's rate. It is held if every frame is answered, and the last one on time."""
    held_hz, failed_hz = 0.0, 1.25 * guess_hz
    with ExitStack() as stack:
        rig = Rig(scenario, path, stack)
        for _ in range(min(seconds + 1, 6)):
            rate_hz = (held_hz + failed_hz) / 2
            frames = max(round(seconds / 2 * rate_hz), 3)
            arrivals_ns, _ = rig.paced(rate_hz, frames)
            if len(arrivals_ns) == frames and np.ptp(arrivals_ns) / 1e9 < 1.02 * frames / rate_hz:
                held_hz = rate_hz
            else:
                failed_hz = rate_hz
        memory_mb = rig.await_stats()["peak_memory_mb"]
        return {"lossless_rate_hz": round(held_hz), "peak_memory_mb": memory_mb and round(memory_mb)}
