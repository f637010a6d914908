"""`rx-pipeline view`."""

import logging
import re
from contextlib import ExitStack
from typing import Annotated

import typer

from rx_pipeline.cli.common import EndpointsArgument, KeysOption, stop_on_signal
from rx_pipeline.errors import BadInput
from rx_pipeline.wire.addresses import PAGE, RESULTS, SOURCE

log = logging.getLogger(__name__)


def view(
    endpoints: EndpointsArgument = None,
    truth: Annotated[
        str | None,
        typer.Option(metavar="ENDPOINT", help="A simulator's.", show_default="the local one, for the local receiver"),
    ] = None,
    listen: Annotated[str, typer.Option(metavar="[HOST:]PORT", help="Where the page is served.")] = PAGE,
    keys: KeysOption = None,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Also answer to this name, as behind a proxy; repeatable.")
    ] = None,
) -> None:
    """Serve a live floor plan of the first receiver, and the latest positions of all at /api/positions."""
    stop = stop_on_signal()
    import asyncio

    from rx_pipeline.view.scene import TOPICS, Scene
    from rx_pipeline.view.server import host_name, serve
    from rx_pipeline.wire.sockets import Inlet

    for name in allow_host or []:
        if not re.fullmatch(r"[\w.:-]+", host_name(name), re.ASCII):
            raise BadInput(f"--allow-host {name} is no host name; give one such as map.example.org")
    first, *others = endpoints or [RESULTS]
    if truth is None and first == RESULTS and not keys:
        truth = SOURCE
    with ExitStack() as stack:
        inlets = [stack.enter_context(Inlet(endpoint, TOPICS, keys, "receiver")) for endpoint in (first, *others)]
        simulator = stack.enter_context(Inlet(truth, [b"truth"], keys, "source")) if truth else None
        scenes = [Scene(inlets[0], simulator), *(Scene(inlet, None) for inlet in inlets[1:])]
        allowed = set(map(host_name, allow_host or []))
        asyncio.run(serve(scenes, listen, allowed, stop, lambda url: log.info("the map is at %s", url)))
