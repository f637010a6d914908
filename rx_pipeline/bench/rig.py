"""A receiver or a relay as a process, with a subscriber, and the loads that can be put on it."""

import socket
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path

import msgpack
import numpy as np
import tomlkit

from rx_pipeline.errors import Failure
from rx_pipeline.model.loading import as_document
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.service.processes import Child
from rx_pipeline.wire.messages import Array, Body
from rx_pipeline.wire.sockets import Inlet, Outlet

QUIET_S = 0.3  # without an answer, after the source has ended
IN_FLIGHT = 32


def free_endpoint() -> str:
    """A closed connection keeps the system from offering its port again for a minute, yet lets a server bind it."""
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()):
        server.accept()[0].close()
        return f"tcp://127.0.0.1:{server.getsockname()[1]}"


def write_scenario(scenario: Scenario, path: Path) -> Path:
    path.write_text(tomlkit.dumps(as_document(scenario, {})), "utf-8")
    return path


def capture(path: Path, frames: int) -> list[Body]:
    """The simulator's `iq` messages."""
    endpoint, bodies = free_endpoint(), list[Body]()
    arguments = "stream", "--scenario", str(path), "--bind", endpoint, "--rate", "0", "--frames", str(frames)
    with Inlet(endpoint, [b"iq"], None, "source") as inlet, Child("sim_source", *arguments, quiet=True) as source:
        while len(bodies) < frames:
            if parts := inlet.receive():
                bodies.append(msgpack.unpackb(parts[1]))
            elif source.has_finished():
                break
    return bodies


class Rig:
    def __init__(self, scenario: Scenario, path: Path, stack: ExitStack, relay: bool = False) -> None:
        self._path, self._source, publish, self._seq = path, free_endpoint(), free_endpoint(), 0
        if relay:
            child = Child("rx_pipeline.bench.relay", self._source, publish, str(len(scenario.users)))
        else:
            arguments = "--scenario", str(path), "--source", self._source, "--publish", publish
            child = Child("rx_pipeline", "run", *arguments, quiet=True)
        self._child = stack.enter_context(child)
        self._results = stack.enter_context(Inlet(publish, [b"pos", b"stats"], None, "receiver"))
        self.stats: Body = {}
        while not relay and not self.stats:
            self._answer()

    def paced(self, rate_hz: float, frames: int) -> tuple[Array, list[bytes]]:
        """Runs the real source. Returns when each `pos` message arrived, and the messages."""
        arguments = "--scenario", str(self._path), "--bind", self._source, "--rate", str(rate_hz)
        arrivals_ns, answers, busy_s = [], list[bytes](), time.monotonic()
        with Child("sim_source", "stream", *arguments, "--frames", str(frames), quiet=True) as source:
            while len(answers) < frames:
                if answer := self._answer():
                    arrivals_ns.append(time.time_ns())
                    answers.append(answer)
                if answer or not source.has_finished():
                    busy_s = time.monotonic()
                elif time.monotonic() - busy_s > QUIET_S:
                    break
        return np.array(arrivals_ns), answers

    def rounds(self, bodies: list[Body], stack: ExitStack) -> Iterator[tuple[float, float, float]]:
        """Feeds captured frames in a closed loop. Each round gives latency (µs), frames a second and compute (µs)."""
        outlet = stack.enter_context(Outlet(self._source, None, 1))

        def send() -> None:
            self._seq += 1
            outlet.send(b"iq", bodies[self._seq % len(bodies)] | {"seq": self._seq})

        while not self._answer():
            send()
        while self._answer():
            pass
        while True:
            waits_s, end_s = [], time.monotonic() + 0.15
            while (start_s := time.monotonic()) < end_s:
                send()
                self._certain_answer()
                waits_s.append(time.monotonic() - start_s)
            for _ in range(IN_FLIGHT):
                send()
            answers = []
            while time.monotonic() < start_s + 0.35:
                answers.append(self._certain_answer())
                send()
            answers += [self._certain_answer() for _ in range(IN_FLIGHT)]
            rate_hz = len(answers) / (time.monotonic() - start_s)
            compute_us = [sum(msgpack.unpackb(answer)["stage_us"].values()) for answer in answers[::8]]
            yield 1e6 * float(np.median(waits_s)), rate_hz, float(np.median(compute_us))

    def await_stats(self) -> Body:
        self.stats = {}
        while not self.stats:
            self._answer()
        return self.stats

    def _answer(self) -> bytes | None:
        """The next `pos` message, or None after a short wait."""
        while parts := self._results.receive():
            if parts[0] == b"pos":
                return bytes(parts[1])
            self.stats = msgpack.unpackb(parts[1])
        self._child.check()
        return None

    def _certain_answer(self) -> bytes:
        for _ in range(200):
            if answer := self._answer():
                return answer
        raise Failure("a frame got no answer")
