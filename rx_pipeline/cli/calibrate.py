"""`rx-pipeline calibrate`."""

import logging
import math
from pathlib import Path
from typing import Annotated

import typer

from rx_pipeline.cli.common import DatatypeOption, RecordingArgument, ScenarioOption, read_capture
from rx_pipeline.errors import BadInput, Failure
from rx_pipeline.output.progress import progress

log = logging.getLogger(__name__)
WELL_EXPLAINED = 0.95


def calibrate(
    paths: RecordingArgument,
    file_or_name: ScenarioOption,
    out: Annotated[
        Path | None, typer.Option(metavar="FILE.toml", help="Gets the scenario, calibrated from a walk.")
    ] = None,
    position: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="X Y", help="Instead of a walk: where a user stood, in metres."),
    ] = None,
    user: Annotated[str | None, typer.Option(metavar="ID", help="Who stood there.", show_default="the first")] = None,
    datatype: DatatypeOption = None,
) -> None:
    """Fit each waveguide's delay, index, frequency response and I/Q balance to a recording of people walking."""
    if out and not (position or user):
        _from_walk(paths, datatype, file_or_name, out)
    elif position and not out:
        _from_spot(paths, datatype, file_or_name, position, user)
    else:
        raise BadInput("give --out FILE.toml for a walk, or else --position X Y for a user at a known spot")


def _from_walk(paths: list[Path], datatype: str | None, file_or_name: str, out: Path) -> None:
    from rx_pipeline.commissioning import diagnosis
    from rx_pipeline.commissioning.probe import is_misfit
    from rx_pipeline.commissioning.report import describe
    from rx_pipeline.model.editing import edited
    from rx_pipeline.model.loading import parse_scenario, read_scenario, unchecked
    from rx_pipeline.output.files import replacing

    scenario, text = read_scenario(file_or_name)
    with replacing(out, "w") as file:
        captured = read_capture(paths, scenario, datatype, out).thinned()
        with progress("calibrate", diagnosis.STEPS) as advance:
            gross = diagnosis.gross_faults(scenario, captured)
            result = gross if any(map(is_misfit, gross)) else diagnosis.calibrate(scenario, captured, advance)
        if isinstance(result, list):
            raise BadInput(f"{paths[0]}: no calibration can cure this. {' '.join(each.text for each in result)}")
        unknowns, calibration, changes, rest = result
        if math.isnan(calibration.residual_m[0]):
            raise BadInput(f"{paths[0]}: no user has a sure fix in any frame; run `rx-pipeline check` on it")
        print(*describe(unknowns, calibration), sep="\n")
        if edge := changes.get("receiver.edge_subcarriers"):
            print(f"edge_subcarriers = {edge}: so many at each edge of the band fit no response, and are left out")
        settings = diagnosis.helpful_settings(unchecked(scenario, changes), captured) if rest.misfits else []
        for finding in settings or rest.findings:
            log.warning("%s", finding.described())
        text = edited(text, changes, scenario.name)
        parse_scenario(text, out)  # a delay may now outlast the prefix
        file.write(text)
    if rest.misfits:
        raise Failure(f"the samples still do not fit, so do not trust {out} yet; `rx-pipeline check` can say why")


def _from_spot(
    paths: list[Path], datatype: str | None, file_or_name: str, position: tuple[float, float], user: str | None
) -> None:
    import numpy as np

    from rx_pipeline.commissioning.probe import Probe
    from rx_pipeline.commissioning.spot import offsets_at
    from rx_pipeline.model.geometry import Geometry
    from rx_pipeline.model.loading import load_scenario, unchecked

    scenario = load_scenario(file_or_name, {"receiver.echoes": False})  # only the raw channels are needed
    index = scenario.user_number(name := user or scenario.users[0].id)
    if not np.all(np.abs(position) < 1e7):
        raise BadInput(f"--position {position[0]} {position[1]} is no place")
    captured = read_capture(paths, scenario, datatype, None, most_size=1).thinned()  # offsets of any size
    # A response's noise is measured beside its paths, wherever a free clock finds those.
    probe = Probe(unchecked(scenario, {"receiver.clock": "free"}) if captured.sweep else scenario, captured)
    channels = (probe.channels(index) for _ in probe.run() if index in probe.fresh)
    if not (offsets := offsets_at(Geometry(scenario, probe.back.geometry.band), np.array(position), channels)):
        raise BadInput(f"{paths[0]}: user {name} is not heard on every waveguide in any frame")
    if offsets.explained < WELL_EXPLAINED:
        log.warning(
            "direct paths from this spot explain %.0f %% of a waveguide's signal: echoes or a wrong position "
            "bias the offsets by more than the stated error",
            100 * offsets.explained,
        )
    origin = "; the time origin is unknown, so they are relative to waveguide 1" if scenario.fits_time_offset else ""
    print(f"# From {offsets.frames} frames{origin}.")
    for number, (offset_s, error_s) in enumerate(zip(offsets.offset_s, offsets.error_s, strict=True), 1):
        print(f"delay_offset_s = {offset_s:.6e}  # waveguide {number}, ± {error_s:.1e} s")
