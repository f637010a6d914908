"""A receiver's messages as Python objects."""

from typing import NamedTuple

import numpy as np

from rx_pipeline.errors import Rejected
from rx_pipeline.fix import Fix, parse_fix
from rx_pipeline.wire.messages import Array, Body, Part, unpack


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
