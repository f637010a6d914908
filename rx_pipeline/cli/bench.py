"""`rx-pipeline bench`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from rx_pipeline.cli.common import ScenarioOption, check_plot


def bench(
    file_or_name: ScenarioOption = "scheme2",
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object instead of tables.")] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw the times' distributions.")] = None,
    seconds: Annotated[
        int, typer.Option(min=1, max=600, help="Of frames for each latency case; the other parts scale with it.")
    ] = 5,
) -> None:
    """Measure each stage's latency, the capacity, and the ratios to a bare relay and to ESPRIT."""
    from rx_pipeline.bench.measure import measure
    from rx_pipeline.bench.report import draw_report, print_report
    from rx_pipeline.model.loading import load_scenario

    check_plot(plot)
    results = measure(load_scenario(file_or_name), seconds)
    if as_json:
        print(json.dumps(results.summary))
    else:
        print_report(results.summary)
    if plot:
        draw_report(plot, results)
