"""`rx-pipeline demo`."""

import logging
import socket
import time
from contextlib import ExitStack
from threading import Event
from typing import TYPE_CHECKING, Annotated

import typer

from rx_pipeline.cli.common import ScenarioOption, quiet_broken_pipe, stop_on_signal
from rx_pipeline.errors import Failure
from rx_pipeline.wire.addresses import PAGE, RESULTS, SOURCE, listening

if TYPE_CHECKING:
    from rx_pipeline.service.processes import Child
    from rx_pipeline.wire.sockets import Inlet

log = logging.getLogger(__name__)
DRAIN_S = 0.5  # after the source has ended
OTHER_PORTS = "--source tcp://127.0.0.1:5565 --publish tcp://127.0.0.1:5566 --listen 8081"


def demo(
    frames: Annotated[int | None, typer.Option(min=1, help="Stop after this many.")] = None,
    file_or_name: ScenarioOption = "demo",
    source: Annotated[str, typer.Option(metavar="ENDPOINT", help="Where the simulator sends.")] = SOURCE,
    publish: Annotated[str, typer.Option(metavar="ENDPOINT", help="Where subscribers connect.")] = RESULTS,
    listen: Annotated[str, typer.Option(metavar="[HOST:]PORT", help="Where the page is served.")] = PAGE,
) -> None:
    """Run a simulated source, a receiver and the live page, and show the positions."""
    stop = stop_on_signal()
    from rx_pipeline.model.loading import load_scenario
    from rx_pipeline.service.processes import Child
    from rx_pipeline.wire.sockets import Inlet

    load_scenario(file_or_name).need_waveform()
    (source, publish), page = _free_endpoints(source, publish), _free_page(listen)
    with quiet_broken_pipe(), ExitStack() as stack:
        results = stack.enter_context(Inlet(publish, [b"pos", b"stats"], None, "receiver"))
        truth = stack.enter_context(Inlet(source, [b"truth"], None, "source"))
        site = "--scenario", file_or_name
        receiver = stack.enter_context(Child("rx_pipeline", "run", *site, "--source", source, "--publish", publish))
        if page:
            stack.enter_context(Child("rx_pipeline", "view", publish, "--truth", source, "--listen", page))
        while not stop.is_set() and results.receive()[:1] != [b"stats"]:
            receiver.check()
        if not stop.is_set():
            limit = ["--frames", str(frames)] if frames else []
            simulator = stack.enter_context(Child("sim_source", "stream", *site, "--bind", source, *limit))
            print(f"The live map is at http://{page}; " * bool(page) + "Ctrl-C stops the demo.", flush=True)
            _watch(results, truth, simulator, receiver, stop)


def _free_endpoints(*endpoints: str) -> list[str]:
    """Tried first, or this demo would listen to another one's receiver."""
    from rx_pipeline.wire.sockets import Outlet

    try:
        with ExitStack() as stack:
            return [stack.enter_context(Outlet(endpoint, None, 1)).endpoint for endpoint in endpoints]
    except Failure as error:
        raise Failure(f"{error}. A second demo needs its own, such as {OTHER_PORTS}") from None


def _free_page(address: str) -> str | None:
    """The demo goes on without its page if that port is taken."""
    try:
        with listening(address) as (host, port):
            family = socket.AF_INET6 if ":" in host else socket.AF_INET
            with socket.create_server((host.strip("[]"), port), family=family) as server:
                return f"{host}:{server.getsockname()[1]}"
    except Failure as error:
        log.warning("no live map: %s with --listen", error)
        return None


def _watch(results: "Inlet", truth: "Inlet", source: "Child", receiver: "Child", stop: Event) -> None:
    from rx_pipeline.cli.display import showing
    from rx_pipeline.wire.holding import with_held_fixes
    from rx_pipeline.wire.messages import unpack
    from rx_pipeline.wire.parsing import parse_positions
    from rx_pipeline.wire.truth import Truth

    true_positions, latest, solved, shown, busy_s = Truth(truth), None, 0, 0, time.monotonic()
    with showing() as display:
        while not stop.is_set():
            if (parts := results.receive())[:1] == [b"pos"]:
                latest, solved, busy_s = with_held_fixes(unpack(parts[1]), latest), solved + 1, time.monotonic()
            true_positions.drain()
            receiver.check()
            ended = source.has_finished() and time.monotonic() - busy_s > DRAIN_S
            if display.due or ended:
                if latest and solved > shown:
                    frame, shown = parse_positions(latest), solved
                    display.update(frame, true_positions.errors_m(frame))
                display.draw()
            if ended:
                break
    log.info("%d frames were solved", solved)
