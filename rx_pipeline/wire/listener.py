"""One topic from one or more publishers: every message, or each site's newest at a limited rate."""

import asyncio
import logging
import time
from collections import deque
from collections.abc import Iterator, Sequence
from contextlib import closing, suppress
from functools import partial
from pathlib import Path

import zmq
import zmq.asyncio

from rx_pipeline.errors import BadInput, Rejected
from rx_pipeline.output.throttle import Throttle
from rx_pipeline.wire.addresses import RESULTS, SOURCE
from rx_pipeline.wire.holding import with_held_fixes
from rx_pipeline.wire.keys import Server
from rx_pipeline.wire.messages import Body, Part
from rx_pipeline.wire.parsing import read_message
from rx_pipeline.wire.sockets import WAIT_MS, Inlet

log = logging.getLogger(__name__)
SILENCE_S = 3.0  # `stats` and `layout` come once a second


class _Link:
    """One publisher. It logs bad messages, and says once when there are none."""

    def __init__(self, endpoint: str, topic: str, keys: Path | None) -> None:
        self._topic, self._throttle = topic, Throttle()
        self._server: Server = "source" if topic == "truth" else "receiver"
        self._connect = partial(Inlet, endpoint, [topic.encode()], keys, self._server)
        self.newest: dict[str, Body] = {}  # by site; the one that has waited longest comes first
        self._last: dict[str, Body] = {}  # the same, whether it has been taken or not
        self.inlet, self.heard_s, self._told = self._connect(), time.monotonic(), False

    def read(self, parts: list[Part]) -> Body | None:
        try:
            body = read_message(parts, self._topic.encode())
        except Rejected as error:
            self._throttle.warn(error.reason, f"skipped a message from {self.inlet.endpoint}: {error}")
            return None
        if body is not None:
            self.heard_s, self._told = time.monotonic(), False
        return body

    def drain(self) -> None:
        """Reads all that waits into `newest`.

        A full queue drops the new messages and keeps the old, here and at the publisher. ZeroMQ may find a queue
        full from half its length on, so then all that waits is given up with its connection.
        """
        for _ in range(self.inlet.socket.rcvhwm // 2):
            if not (parts := self.inlet.receive(wait=False)):
                return
            if body := self.read(parts):
                site = str(body.get("site"))
                self.newest[site] = self._last[site] = with_held_fixes(body, self._last.get(site))
        self.inlet.close()
        self.inlet = self._connect()
        self.newest.clear()

    def tend(self) -> None:
        self.inlet.mend()
        if not self._told and time.monotonic() - self.heard_s > SILENCE_S and not self.inlet.has_message():
            self._told, endpoint = True, self.inlet.endpoint
            if self.inlet.connected:
                hint = "is its source sending" if self._topic in ("pos", "csi") else f"is it a {self._server}"
                log.warning("%s answers, but has sent no %s for a while; %s?", endpoint, self._topic, hint)
            else:
                log.warning("nothing answers at %s; is a %s running there? Still waiting", endpoint, self._server)


class Listener:
    """`take` never waits, so that a plain loop and asyncio can each do that in their own way."""

    def __init__(self, endpoints: Sequence[str], topic: str, keys: Path | None, rate_hz: float | None) -> None:
        if rate_hz is not None and not rate_hz > 0:
            raise BadInput(f"the rate must be above 0 messages a second, not {rate_hz:g}")
        self._period_s, self._tend_s = None if rate_hz is None else 1 / rate_hz, 0.0
        self._due_s: dict[str, float] = {}
        self._links: deque[_Link] = deque()
        try:
            for endpoint in dict.fromkeys(endpoints or [SOURCE if topic == "truth" else RESULTS]):
                self._links.append(_Link(endpoint, topic, keys))
        except BadInput:
            self.close()
            raise

    def close(self) -> None:
        for link in self._links:
            link.inlet.close()

    @property
    def heard_s(self) -> float:
        return max(link.heard_s for link in self._links)

    def wait(self) -> None:
        """Until the next `take` is worth trying."""
        if (pause_s := self._pause_s()) is not None:
            time.sleep(pause_s)
        else:
            zmq.zmq_poll([(link.inlet.socket, zmq.POLLIN) for link in self._links], WAIT_MS)

    async def wait_async(self) -> None:
        if (pause_s := self._pause_s()) is not None:
            await asyncio.sleep(pause_s)
            return
        poller = zmq.asyncio.Poller()
        for link in self._links:
            poller.register(link.inlet.socket, zmq.POLLIN)
        with suppress(zmq.Again):  # pyzmq applies a socket's own timeout to this poll
            await poller.poll(WAIT_MS)

    def _pause_s(self) -> float | None:
        """While a message is held until it is due, there is no need to wake for each new one."""
        due_s = [self._due_s.get(site, 0) for link in self._links for site in link.newest]
        return max(0, min(WAIT_MS / 1000, min(due_s) - time.monotonic())) if due_s else None

    def take(self) -> Body | None:
        body = self._next() if self._period_s is None else self._newest(self._period_s)
        if time.monotonic() > self._tend_s:
            self._tend_s = time.monotonic() + WAIT_MS / 1000
            for link in self._links:
                link.tend()
        return body

    def _next(self) -> Body | None:
        for link in self._in_turn():
            if parts := link.inlet.receive(wait=False):
                return link.read(parts)
        return None

    def _newest(self, period_s: float) -> Body | None:
        for link in self._links:
            link.drain()
        now_s = time.monotonic()
        self._due_s = {site: due_s for site, due_s in self._due_s.items() if due_s > now_s}
        for link in self._in_turn():
            for site in link.newest:
                if site not in self._due_s:
                    self._due_s[site] = now_s + period_s
                    return link.newest.pop(site)
        return None

    def _in_turn(self) -> Iterator[_Link]:
        """Starts after the last one used, so that a busy publisher cannot crowd out the others."""
        for _ in range(len(self._links)):
            self._links.rotate()
            yield self._links[0]


def bodies(endpoints: Sequence[str], topic: str, keys: Path | None, rate_hz: float | None) -> Iterator[Body | None]:
    """Yields each message, and None after each short wait, so that a command can do other things."""
    with closing(Listener(endpoints, topic, keys, rate_hz)) as listener:
        while True:
            if (body := listener.take()) is None:
                listener.wait()
            yield body
