"""`sim-source`."""

import math
from pathlib import Path
from typing import Annotated

import typer

from rx_pipeline.cli.common import KeysOption, ScenarioOption, make_app, progress, run_app, stop_on_signal
from rx_pipeline.errors import BadInput
from rx_pipeline.stream.addresses import SOURCE

app = make_app("A simulated front end for pinching-antenna waveguides.")


@app.command()
def stream(
    scenario: ScenarioOption,
    bind: Annotated[str, typer.Option(metavar="ENDPOINT", help="Where the receiver connects.")] = SOURCE,
    rate: Annotated[
        float | None,
        typer.Option(
            metavar="HZ", min=0, help="Frames a second; 0 is unpaced.", show_default="the scenario's"
        ),
    ] = None,
    frames: Annotated[
        int | None, typer.Option(min=1, help="Wait for a receiver, send this many, and end.")
    ] = None,
    keys: KeysOption = None,
) -> None:
    """Publish iq and truth."""
    stop = stop_on_signal()
    from rx_pipeline.model.loading import load_scenario
    from rx_pipeline.stream.sockets import Outlet
    from sim_source import streaming
    from sim_source.simulator import Simulator

    site = load_scenario(scenario)
    if rate is not None and not math.isfinite(rate):
        raise BadInput(f"--rate {rate} is no rate; 0 is unpaced")
    with Outlet(bind, keys, 8 * len(site.waveguides) * site.frame_samples) as outlet:
        streaming.stream(
            Simulator(site), outlet, site.radio.frame_rate_hz if rate is None else rate, frames, stop
        )


@app.command()
def record(
    folder: Path, scenario: ScenarioOption, frames: Annotated[int, typer.Option(min=1, help="Whole frames.")]
) -> None:
    """Write a SigMF recording, its scenario, and truth.csv with the bound."""
    from rx_pipeline.model.loading import MOST_BYTES, parse_scenario, scenario_path
    from rx_pipeline.model.text import read_text
    from sim_source import recording

    text = read_text(path := scenario_path(scenario), MOST_BYTES)
    with progress("record", frames) as advance:
        recording.record(parse_scenario(text, path), text, folder, frames, advance)


def main() -> None:
    run_app(app)
