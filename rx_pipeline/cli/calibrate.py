"""`rx-pipeline calibrate`."""

import logging
from contextlib import ExitStack
from typing import Annotated

import typer

from rx_pipeline.cli.common import ScenarioOption, build_receiver, progress
from rx_pipeline.cli.replay import RecordingArgument
from rx_pipeline.errors import BadInput, Rejected

log = logging.getLogger(__name__)
WELL_EXPLAINED = 0.95


def calibrate(
    paths: RecordingArgument,
    file_or_name: ScenarioOption,
    position: Annotated[tuple[float, float], typer.Option(metavar="X Y", help="Where the user stood, in metres.")],
    user: Annotated[str | None, typer.Option(metavar="ID", show_default="the first")] = None,
) -> None:
    """Measure each waveguide's delay_offset_s from a recording of a user at a known spot."""
    import numpy as np

    from rx_pipeline.commissioning.spot import Calibrator
    from rx_pipeline.model.geometry import Geometry
    from rx_pipeline.model.loading import changed, load_scenario
    from rx_pipeline.recordings.reader import Recording
    from rx_pipeline.recordings.replay import replay

    scenario = changed(load_scenario(file_or_name), {"receiver.echoes": False})  # only the raw channels are needed
    ids = [entry.id for entry in scenario.users]
    if (name := user or ids[0]) not in ids:
        raise BadInput(f"{file_or_name} has no user {name}; it has {', '.join(ids)}")
    if not np.all(np.abs(position) < 1e7):
        raise BadInput(f"--position {position[0]} {position[1]} is no place")
    index, calibrator = ids.index(name), Calibrator(Geometry(scenario), np.array(position))
    with ExitStack() as files:
        recording, receiver = Recording(paths, scenario, files), build_receiver(scenario)
        for outcome in replay(recording, receiver, files.enter_context(progress("calibrate", recording.samples))):
            if not isinstance(outcome.result, Rejected):
                calibrator.add(receiver.raw_channels()[index])
    if not (offsets := calibrator.result()):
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
