"""`rx-pipeline view`."""

import logging
from contextlib import ExitStack
from typing import Annotated

import typer

from rx_pipeline.cli.common import KeysOption, stop_on_signal
from rx_pipeline.wire.addresses import PAGE, RESULTS, SOURCE

log = logging.getLogger(__name__)


def view(
    endpoint: Annotated[str, typer.Argument(help="The receiver's.")] = RESULTS,
    truth: Annotated[
        str | None,
        typer.Option(metavar="ENDPOINT", help="A simulator's.", show_default="the local one, for the local receiver"),
    ] = None,
    listen: Annotated[str, typer.Option(metavar="[HOST:]PORT", help="Where the page is served.")] = PAGE,
    keys: KeysOption = None,
) -> None:
    """Serve a live floor plan."""
    stop = stop_on_signal()
    import asyncio

    from rx_pipeline.view.scene import TOPICS, Scene
    from rx_pipeline.view.server import serve
    from rx_pipeline.wire.sockets import Inlet

    if truth is None and endpoint == RESULTS and not keys:
        truth = SOURCE
    with ExitStack() as stack:
        results = stack.enter_context(Inlet(endpoint, TOPICS, keys, "receiver"))
        simulator = stack.enter_context(Inlet(truth, [b"truth"], keys, "source")) if truth else None
        asyncio.run(serve(Scene(results, simulator), listen, stop, lambda url: log.info("the map is at %s", url)))
