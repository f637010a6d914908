"""`rx-pipeline run`."""

import logging
import os
import sys
from typing import Annotated, Literal

import typer

from rx_pipeline.cli.common import KeysOption, ScenarioOption, build_receiver, stop_on_signal
from rx_pipeline.wire.addresses import RESULTS, SOURCE

log = logging.getLogger(__name__)


def run(
    file_or_name: ScenarioOption,
    source: Annotated[str, typer.Option(metavar="ENDPOINT", help="Where the samples come from.")] = SOURCE,
    publish: Annotated[str, typer.Option(metavar="ENDPOINT", help="Where subscribers connect.")] = RESULTS,
    wire_format: Annotated[
        Literal["msgpack", "raw", "gr-tags"],
        typer.Option("--format", help="raw and gr-tags are GNU Radio's."),
    ] = "msgpack",
    socket: Annotated[Literal["sub", "pull"], typer.Option(help="pull is for a PUSH source.")] = "sub",
    max_backlog: Annotated[int, typer.Option(min=1, max=100_000, help="Frames that may wait; older are shed.")] = 64,
    metrics: Annotated[
        str | None, typer.Option(metavar="[HOST:]PORT", help="Serve /metrics, /health and /alive.")
    ] = None,
    keys: KeysOption = None,
) -> None:
    """Solve a source's frames, and publish pos, csi and stats."""
    stop = stop_on_signal()
    from rx_pipeline.model.loading import load_scenario, scenario_path
    from rx_pipeline.service.loop import Service
    from rx_pipeline.wire.packing import PosPacker
    from rx_pipeline.wire.sockets import Inlet, Outlet

    scenario = load_scenario(file_or_name)
    guides = len(scenario.waveguides)
    topics = [] if socket == "pull" else [b"iq" if wire_format == "msgpack" else b""]
    source_keys = keys if wire_format == "msgpack" else None
    if keys and not source_keys:
        log.warning("GNU Radio's sinks have no CURVE, so the keys protect only what is published")
    with Outlet(publish, keys, 2048 + 8 * guides * len(scenario.users) * scenario.radio.subcarriers) as outlet:
        if metrics:
            from rx_pipeline.service.metrics import Metrics

            watcher = Metrics(metrics)
        receiver, packer = build_receiver(scenario, stop), PosPacker()  # all that compiles
        if scenario_path(file_or_name).is_file():  # a pipe could not be read again
            _shed_compiler()
        message_bytes = 8 * guides * scenario.frame_samples if wire_format == "msgpack" else 2**16
        with Inlet(source, topics, source_keys, "source", message_bytes, beside=outlet) as inlet:
            service = Service(receiver, packer, inlet, outlet, wire_format, max_backlog)
            if metrics:
                watcher.service = service
            log.info("ready: %s from %s, publishing on %s", scenario.name, source, outlet.endpoint)
            service.run(stop)


def _shed_compiler() -> None:
    """Starts afresh, once, after compiling: LLVM would keep hundreds of megabytes for as long as we run."""
    from rx_pipeline.jit.cache import has_filled_cache

    # On Windows, exec ends this process and starts another, which whoever started us would take for a failure.
    if sys.platform != "win32" and has_filled_cache() and not os.environ.get("RX_PIPELINE_RESTARTED"):
        os.execve(sys.executable, [sys.executable, *sys.orig_argv[1:]], os.environ | {"RX_PIPELINE_RESTARTED": "1"})
