"""Follows one or more receivers."""

import asyncio
import time
from collections.abc import AsyncIterator, Iterator, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any, Literal, overload

from rx_pipeline.errors import BadInput
from rx_pipeline.wire.listener import Listener
from rx_pipeline.wire.messages import Body
from rx_pipeline.wire.parsing import PARSERS, Channels, Positions

Keys = str | Path | None
Limit = float | None


@overload
def subscribe(
    *endpoints: str, topic: Literal["pos"] = "pos", keys: Keys = None, timeout_s: Limit = None, rate_hz: Limit = None
) -> Iterator[Positions]: ...
@overload
def subscribe(
    *endpoints: str, topic: Literal["csi"], keys: Keys = None, timeout_s: Limit = None, rate_hz: Limit = None
) -> Iterator[Channels]: ...
@overload
def subscribe(
    *endpoints: str,
    topic: Literal["stats", "layout"],
    keys: Keys = None,
    timeout_s: Limit = None,
    rate_hz: Limit = None,
) -> Iterator[Body]: ...
def subscribe(
    *endpoints: str, topic: str = "pos", keys: Keys = None, timeout_s: Limit = None, rate_hz: Limit = None
) -> Iterator[Any]:
    """Yields one topic's messages from the receivers at these endpoints, by default the local one.

    Without `rate_hz` it yields every message, so a slow reader falls behind. With it, each site has at most
    that many a second, and each is the newest, however slow the reader is.
    `keys` is a client's folder from `rx-pipeline keys`. Raises `TimeoutError` after `timeout_s` of silence.
    """
    with closing(_listen(endpoints, topic, keys, rate_hz)) as listener:
        asked_s = time.monotonic()
        while True:
            if (body := listener.take()) is not None:
                yield PARSERS.get(topic, dict)(body)
                asked_s = time.monotonic()
            else:
                _check_patience(max(asked_s, listener.heard_s), timeout_s, topic)
                listener.wait()


@overload
def subscribe_async(
    *endpoints: str, topic: Literal["pos"] = "pos", keys: Keys = None, timeout_s: Limit = None, rate_hz: Limit = None
) -> AsyncIterator[Positions]: ...
@overload
def subscribe_async(
    *endpoints: str, topic: Literal["csi"], keys: Keys = None, timeout_s: Limit = None, rate_hz: Limit = None
) -> AsyncIterator[Channels]: ...
@overload
def subscribe_async(
    *endpoints: str,
    topic: Literal["stats", "layout"],
    keys: Keys = None,
    timeout_s: Limit = None,
    rate_hz: Limit = None,
) -> AsyncIterator[Body]: ...
async def subscribe_async(
    *endpoints: str, topic: str = "pos", keys: Keys = None, timeout_s: Limit = None, rate_hz: Limit = None
) -> AsyncIterator[Any]:
    """`subscribe`, for `async for`. Other tasks run while it waits, and between any two messages."""
    with closing(_listen(endpoints, topic, keys, rate_hz)) as listener:
        asked_s = time.monotonic()
        while True:
            await asyncio.sleep(0)
            if (body := listener.take()) is not None:
                yield PARSERS.get(topic, dict)(body)
                asked_s = time.monotonic()
            else:
                _check_patience(max(asked_s, listener.heard_s), timeout_s, topic)
                await listener.wait_async()


def _listen(endpoints: Sequence[str], topic: str, keys: Keys, rate_hz: Limit) -> Listener:
    if topic not in ("pos", "csi", "stats", "layout"):
        raise BadInput(f"a receiver has no topic {topic!r}; it has pos, csi, stats and layout")
    return Listener(endpoints, topic, Path(keys) if keys else None, rate_hz)


def _check_patience(since_s: float, timeout_s: Limit, topic: str) -> None:
    if timeout_s is not None and time.monotonic() - since_s > timeout_s:
        raise TimeoutError(f"no {topic} message for {timeout_s:g} s")
