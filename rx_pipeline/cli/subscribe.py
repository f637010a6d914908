"""`rx-pipeline subscribe`."""

import base64
import json
import logging
import sys
from collections.abc import Iterator
from threading import Event
from typing import Annotated, Any, Literal

import typer

from rx_pipeline.cli.common import EndpointsArgument, KeysOption, quiet_broken_pipe, stop_on_signal
from rx_pipeline.errors import BadInput

log = logging.getLogger(__name__)
Body = dict[str, Any]


def subscribe(
    endpoints: EndpointsArgument = None,
    topic: Annotated[Literal["pos", "csi", "stats", "layout", "truth"], typer.Option()] = "pos",
    as_json: Annotated[bool, typer.Option("--json", help="Every message, as a line of JSON.")] = False,
    as_csv: Annotated[bool, typer.Option("--csv", help="Every user of every pos message, as a row.")] = False,
    user: Annotated[list[str] | None, typer.Option(metavar="ID", help="Only this user; repeatable.")] = None,
    count: Annotated[int | None, typer.Option(min=1, help="Stop after this many messages.")] = None,
    keys: KeysOption = None,
    rate: Annotated[
        float | None, typer.Option(metavar="HZ", help="At most this many a second for each site, always the newest.")
    ] = None,
) -> None:
    """Show what one or more receivers publish: as a live table, or in a pipe as a line a second.

    Topics other than pos are always JSON, with bytes in base64.
    """
    stop = stop_on_signal()
    from rx_pipeline.wire.listener import bodies

    if as_csv and (as_json or topic != "pos"):
        raise BadInput("--csv is for the topic pos, and does not go with --json")
    if user and topic in ("stats", "layout"):
        raise BadInput(f"--user does not go with the topic {topic}, which lists no users")
    messages = _selected(bodies(endpoints or [], topic, keys, rate), user or [], count, stop)
    with quiet_broken_pipe():
        if as_csv:
            _write_csv(messages)
        elif as_json or topic != "pos":
            for body in filter(None, messages):
                print(json.dumps(body, default=_as_text), flush=True)
        else:
            _show(messages)


def _selected(messages: Iterator[Body | None], ids: list[str], count: int | None, stop: Event) -> Iterator[Body | None]:
    warned = set()
    for body in messages:
        if stop.is_set():
            return
        if body and ids:
            known = [user["id"] for user in body["users"]]
            kept = [index for index, name in enumerate(known) if name in ids]
            if not kept:
                if (site := body.get("site")) not in warned:
                    wanted = " or ".join(ids)
                    log.warning("%s has no user %s; it has %s", site or "the source", wanted, ", ".join(known))
                warned.add(site)
                continue
            body["users"] = [body["users"][index] for index in kept]
            if "h" in body:
                size, body["shape"][0] = len(body["h"]) // len(known), len(kept)
                body["h"] = b"".join(body["h"][index * size : (index + 1) * size] for index in kept)
        yield body
        if body and count and not (count := count - 1):
            return


def _as_text(value: Any) -> str:
    return base64.b64encode(value).decode() if isinstance(value, bytes) else str(value)


def _write_csv(messages: Iterator[Body | None]) -> None:
    from rx_pipeline.output.results import csv_writer

    write = csv_writer(sys.stdout)
    for body in messages:
        if body:
            write(body)
        sys.stdout.flush()


def _show(messages: Iterator[Body | None]) -> None:
    from rx_pipeline.cli.display import showing
    from rx_pipeline.wire.holding import with_held_fixes
    from rx_pipeline.wire.parsing import parse_positions

    last: dict[str, Body] = {}
    with showing() as display:
        for body in messages:
            if body:
                last[body["site"]] = body = with_held_fixes(body, last.get(body["site"]))
                display.update(parse_positions(body))
            if display.due:
                display.draw()
        display.draw()
