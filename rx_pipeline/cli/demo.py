"""`rx-pipeline demo`."""

import logging
import time
from contextlib import ExitStack
from threading import Event
from typing import TYPE_CHECKING, Annotated

import typer

from rx_pipeline.cli.common import ScenarioOption, quiet_broken_pipe, stop_on_signal
from rx_pipeline.wire.addresses import PAGE, RESULTS, SOURCE

if TYPE_CHECKING:
    from rx_pipeline.service.processes import Child
    from rx_pipeline.wire.sockets import Inlet

log = logging.getLogger(__name__)
DRAIN_S = 0.5  # after the source has ended


def demo(
    frames: Annotated[int | None, typer.Option(min=1, help="Stop after this many.")] = None,
    file_or_name: ScenarioOption = "demo",
) -> None:
    """Run a simulated source, a receiver and the live page, and show the positions."""
    stop = stop_on_signal()
    from rx_pipeline.model.loading import load_scenario
    from rx_pipeline.service.processes import Child
    from rx_pipeline.wire.sockets import Inlet

    load_scenario(file_or_name)
    with quiet_broken_pipe(), ExitStack() as stack:
        results = stack.enter_context(Inlet(RESULTS, [b"pos", b"stats"], None, "receiver"))
        truth = stack.enter_context(Inlet(SOURCE, [b"truth"], None, "source"))
        receiver = stack.enter_context(Child("rx_pipeline", "run", "--scenario", file_or_name))
        stack.enter_context(Child("rx_pipeline", "view"))  # the demo goes on if this cannot
        while not stop.is_set() and results.receive()[:1] != [b"stats"]:
            receiver.check()
        if not stop.is_set():
            limit = ["--frames", str(frames)] if frames else []
            source = stack.enter_context(Child("sim_source", "stream", "--scenario", file_or_name, *limit))
            print(f"The live map is at http://{PAGE}; Ctrl-C stops the demo.", flush=True)
            _watch(results, truth, source, receiver, stop)


def _watch(results: "Inlet", truth: "Inlet", source: "Child", receiver: "Child", stop: Event) -> None:
    from rx_pipeline.cli.display import showing
    from rx_pipeline.wire.subscriber import parse_positions, read_message
    from rx_pipeline.wire.truth import Truth

    true_positions, latest, solved, busy_s = Truth(truth), None, 0, time.monotonic()
    with showing() as display:
        while not stop.is_set():
            if (parts := results.receive())[:1] == [b"pos"]:
                latest, solved, busy_s = parts, solved + 1, time.monotonic()
            true_positions.drain()
            receiver.check()
            ended = source.has_finished() and time.monotonic() - busy_s > DRAIN_S
            if display.due or ended:
                if latest and (body := read_message(latest, b"pos")):
                    frame, latest = parse_positions(body), None
                    display.update(frame, true_positions.errors_m(frame))
                display.draw()
            if ended:
                break
    log.info("%d frames were solved", solved)
