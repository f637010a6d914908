"""Follows one or more receivers."""

import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Literal, NamedTuple, overload

import numpy as np
import zmq

from rx_pipeline.errors import BadInput, Rejected
from rx_pipeline.fix import Fix, parse_fix
from rx_pipeline.output.throttle import Throttle
from rx_pipeline.wire.addresses import RESULTS, SOURCE
from rx_pipeline.wire.messages import Array, Body, Part, unpack
from rx_pipeline.wire.sockets import WAIT_MS, Inlet


class _Positions(NamedTuple):
    site: str
    stream: str
    seq: int
    t_ns: int
    users: list[Fix]
    stage_us: dict[str, float]
    clipped: int


class Positions(_Positions):
    """A `pos` message. `radio_t_ns` is an attribute and not an item, since programs unpack the items."""

    radio_t_ns: int | None = None


class _Channels(NamedTuple):
    site: str
    stream: str
    seq: int
    t_ns: int
    ids: list[str]
    h: Array  # (users, waveguides, subcarriers)
    noise_var: float
    error_var: list[float | None]
    delay_s: list[Array | None]  # each (antennas,)
    gain: list[Array | None]


class Channels(_Channels):
    """A `csi` message. The lists hold None for an absent user."""

    radio_t_ns: int | None = None


def parse_positions(body: Body) -> Positions:
    users = [parse_fix(entry) for entry in body["users"]]
    frame = Positions(
        body["site"], body["stream"], body["seq"], body["t_ns"], users, body["stage_us"], body.get("clipped", 0)
    )
    frame.radio_t_ns = body.get("radio_t_ns")
    return frame


def parse_channels(body: Body) -> Channels:
    def arrays(key: str, dtype: str) -> list[Array | None]:
        return [None if user[key] is None else np.frombuffer(user[key], dtype) for user in body["users"]]

    frame = Channels(
        **{key: body[key] for key in ("site", "stream", "seq", "t_ns", "noise_var")},
        ids=[user["id"] for user in body["users"]],
        h=np.frombuffer(body["h"], "<c8").reshape(body["shape"]),
        error_var=[user["error_var"] for user in body["users"]],
        delay_s=arrays("delay_s", "<f8"),
        gain=arrays("gain", "<c8"),
    )
    frame.radio_t_ns = body.get("radio_t_ns")
    return frame


PARSERS = {"pos": parse_positions, "csi": parse_channels}
MALFORMED = (KeyError, TypeError, ValueError, AttributeError)  # what a parser raises
Keys = str | Path | None


@overload
def subscribe(
    *endpoints: str, topic: Literal["pos"] = "pos", keys: Keys = None, timeout_s: float | None = None
) -> Iterator[Positions]: ...
@overload
def subscribe(
    *endpoints: str, topic: Literal["csi"], keys: Keys = None, timeout_s: float | None = None
) -> Iterator[Channels]: ...
@overload
def subscribe(
    *endpoints: str, topic: Literal["stats", "layout"], keys: Keys = None, timeout_s: float | None = None
) -> Iterator[Body]: ...
def subscribe(*endpoints: str, topic: str = "pos", keys: Keys = None, timeout_s: float | None = None) -> Iterator[Any]:
    """Yields one topic's messages from the receivers at these endpoints, by default the local one.

    `keys` is a client's folder from `rx-pipeline keys`. Raises `TimeoutError` after `timeout_s` of silence.
    """
    if topic not in ("pos", "csi", "stats", "layout"):
        raise BadInput(f"a receiver has no topic {topic!r}; it has pos, csi, stats and layout")
    heard_s = time.monotonic()
    for body in bodies(endpoints, topic, Path(keys) if keys else None):
        if body is not None:
            yield PARSERS.get(topic, dict)(body)
            heard_s = time.monotonic()
        elif timeout_s is not None and time.monotonic() - heard_s > timeout_s:
            raise TimeoutError(f"no {topic} message for {timeout_s:g} s")


def bodies(endpoints: Sequence[str], topic: str, keys: Path | None) -> Iterator[Body | None]:
    """Yields each well-formed message, and None after each short wait in vain. Bad ones are logged."""
    poller, throttle, name, mend_s = zmq.Poller(), Throttle(), topic.encode(), 0.0
    with ExitStack() as stack:
        inlets = {}
        for endpoint in endpoints or [SOURCE if topic == "truth" else RESULTS]:
            inlet = stack.enter_context(Inlet(endpoint, [name], keys, "source" if topic == "truth" else "receiver"))
            inlets[inlet.socket] = inlet
            poller.register(inlet.socket, zmq.POLLIN)
        while True:
            ready = poller.poll(WAIT_MS)
            if time.monotonic() > mend_s:
                mend_s = time.monotonic() + WAIT_MS / 1000
                for inlet in inlets.values():
                    inlet.mend()
                yield None
            for socket, _ in ready:
                try:
                    body = read_message(inlets[socket].receive(), name)
                except Rejected as error:
                    throttle.warn(error.reason, f"skipped a message from {inlets[socket].endpoint}: {error}")
                    continue
                yield body


def read_message(parts: list[Part], topic: bytes) -> Body | None:
    """None for another topic that merely starts like this one."""
    if parts[:1] != [topic]:
        return None
    if len(parts) != 2:
        raise Rejected("parts", "a message has two parts, a topic and a body")
    body = unpack(parts[1])
    try:
        PARSERS.get(topic.decode(), dict)(body)
    except MALFORMED as error:
        raise Rejected("fields", f"not a {topic.decode()} message ({type(error).__name__}: {error})") from None
    return body
