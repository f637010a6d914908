"""`rx-pipeline replay`."""

import json
import sys
from contextlib import ExitStack, nullcontext
from pathlib import Path
from typing import Annotated

import typer

from rx_pipeline.cli.common import (
    DatatypeOption,
    RecordingArgument,
    ScenarioOption,
    build_receiver,
    progress,
    quiet_broken_pipe,
)
from rx_pipeline.errors import BadInput, Rejected


def replay(
    paths: RecordingArgument,
    file_or_name: ScenarioOption,
    out: Annotated[Path | None, typer.Option(metavar="FILE.jsonl", help="Instead of standard output.")] = None,
    csi: Annotated[Path | None, typer.Option(metavar="FILE.npy", help="Also write the channels.")] = None,
    datatype: DatatypeOption = None,
) -> None:
    """Solve a recording's frames, and write each one's pos message as a line of JSON."""
    import numpy as np

    from rx_pipeline.model.loading import load_scenario, scenario_path
    from rx_pipeline.output.files import GrowingArray, replacing
    from rx_pipeline.recordings import replay as frames
    from rx_pipeline.recordings.reader import Recording
    from rx_pipeline.wire.messages import Header, pos_body, unsolved_body

    scenario = load_scenario(file_or_name)
    shape = len(scenario.users), len(scenario.waveguides), scenario.radio.subcarriers
    with quiet_broken_pipe(), ExitStack() as files:
        recording = Recording(paths, scenario, files, datatype)
        taken = [path.resolve() for path in (*recording.paths, scenario_path(file_or_name))]
        for path in filter(None, (out, csi)):
            if path.resolve() in taken:
                raise BadInput(f"{path} is already an input or an output; choose another name")
            taken.append(path.resolve())
        lines = files.enter_context(replacing(out, "w")) if out else sys.stdout
        channels = GrowingArray(files.enter_context(replacing(csi, "wb")), shape) if csi else None
        receiver = build_receiver(scenario)
        advance = files.enter_context(progress("replay", recording.samples))
        for seq, t_ns, result, *_ in frames.replay(recording, receiver, advance):
            header = Header(paths[0].stem, seq, t_ns)
            if isinstance(result, Rejected):
                body, channel = unsolved_body(header, scenario, result.reason), np.zeros(shape, np.complex64)
            else:
                body, channel = pos_body(header, result), result.channel
            with quiet_broken_pipe() if csi else nullcontext():  # the channels are wanted even if the lines are not
                lines.write(json.dumps(body, allow_nan=False) + "\n")
            if channels:
                channels.append(channel)
        if channels:
            channels.finish()
