"""`rx-pipeline plan`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rx_pipeline.cli.common import ScenarioOption
from rx_pipeline.errors import BadInput, printable

if TYPE_CHECKING:
    from rx_pipeline.commissioning.planning import Plan
    from rx_pipeline.model.scenario import Scenario

TEXT_CELLS = 12  # along each axis


def plan(
    file_or_name: ScenarioOption,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw the map.")] = None,
) -> None:
    """Map the bound on the position error over the area, and warn of a site's weak points."""
    import numpy as np

    from rx_pipeline.commissioning.planning import plan_site
    from rx_pipeline.model.loading import load_scenario

    scenario = load_scenario(file_or_name)
    if not np.isfinite(scenario.simulation.noise_dbm):
        raise BadInput(f"{file_or_name}: simulation.noise_dbm: without noise the bound is zero; give the radio's noise")
    result = plan_site(scenario)
    if plot:
        _draw(plot, scenario, result)
    levels = f"{scenario.simulation.tx_power_dbm:g} dBm, noise {scenario.simulation.noise_dbm:g} dBm"
    print(f"{printable(scenario.name)}: Cramér-Rao bound for one user, in cm, at {levels}; each cell's worst\n")
    step = len(result.bound_m) // TEXT_CELLS
    worst_cm = 100 * result.bound_m.reshape(TEXT_CELLS, step, TEXT_CELLS, step).max(axis=(1, 3))
    centre_m = result.cell_m.reshape(TEXT_CELLS, step, TEXT_CELLS, step, 2).mean(axis=(1, 3))
    for row in reversed(range(TEXT_CELLS)):
        cells = "".join(
            f"{value:6.{2 if value < 1 else 1 if value < 100 else 0}f}" for value in worst_cm[:, row].clip(0, 99999)
        )
        print(f"{'y (m)' if row == TEXT_CELLS - 1 else '':5}{centre_m[0, row, 1]:6.1f} |{cells}")
    print(f"{'x (m)':>11} |" + "".join(f"{x:6.1f}" for x in centre_m[:, 0, 0]))
    x, y = result.cell_m.reshape(-1, 2)[result.bound_m.argmax()]
    median_cm, most_cm = 100 * np.quantile(result.bound_m, [0.5, 1])
    print(f"\nmedian {median_cm:.3g} cm, worst {most_cm:.3g} cm at ({x:.1f}, {y:.1f}) m")
    print(f"other users' pilots add up to {result.noise_gain_db:.1f} dB")
    print(f"the cyclic prefix has {result.prefix_margin:.1f} samples to spare")
    for warning in result.warnings:
        print(f"warning: {warning}")


def _draw(path: Path, scenario: "Scenario", result: "Plan") -> None:
    import numpy as np

    from rx_pipeline.output.figures import figure_in

    with figure_in(path, (7, 6)) as figure:
        axes = figure.subplots()
        mesh = axes.pcolormesh(*np.moveaxis(result.cell_m, -1, 0), 100 * result.bound_m, norm="log")
        figure.colorbar(mesh, label="bound on the position error (cm)")
        for guide in scenario.waveguides:
            x, y, _ = np.transpose([guide.sink_m, *guide.antennas_m])
            axes.plot(x, y, color="grey", zorder=1)
            marks = axes.plot(x[:1], y[:1], "ks") + axes.plot(x[1:], y[1:], "^", color="#D55E00")
        figure.legend(marks, ["sink", "antenna"], loc="outside lower center", ncols=2)
        axes.use_sticky_edges = False
        axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal", title=printable(scenario.name))
