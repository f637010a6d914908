"""`rx-pipeline check`."""

import json
import textwrap
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from rx_pipeline.cli import common
from rx_pipeline.cli.common import DatatypeOption, FormatOption, KeysOption, ScenarioOption, SocketOption
from rx_pipeline.errors import BadInput, printable
from rx_pipeline.output.progress import progress

if TYPE_CHECKING:
    from rx_pipeline.commissioning.measurements import Measurements
    from rx_pipeline.conditions import Finding
    from rx_pipeline.model.scenario import Scenario

NO_ECHOES_DB = 25.0


def check(
    file_or_name: ScenarioOption,
    paths: Annotated[list[Path] | None, typer.Argument(metavar="RECORDING", help="As for replay.")] = None,
    source: Annotated[
        str | None, typer.Option(metavar="ENDPOINT", help="A live source, in place of a recording.")
    ] = None,
    seconds: Annotated[float, typer.Option(min=0.01, max=600, help="How long to listen to a live source.")] = 5.0,
    wire_format: FormatOption = "msgpack",
    socket: SocketOption = "sub",
    keys: KeysOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="One JSON object instead of text.")] = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Also draw the delay profiles.")] = None,
    datatype: DatatypeOption = None,
) -> None:
    """Say what is wrong with a site or its radio, and what to do. The exit status is 1 if anything is."""
    from rx_pipeline.commissioning import diagnosis
    from rx_pipeline.commissioning.capture import capture_frames, live_blocks
    from rx_pipeline.commissioning.measurements import draw_profiles
    from rx_pipeline.commissioning.responses import capture_bursts
    from rx_pipeline.model.loading import load_scenario

    if bool(paths) == bool(source):
        raise BadInput("give either a recording or --source")
    scenario = load_scenario(file_or_name)
    common.check_plot(plot)
    if paths:
        captured = common.read_capture(paths, scenario, datatype, plot)
    else:
        capture = capture_bursts if scenario.has_bursts else capture_frames
        with common.open_source(str(source), scenario, wire_format, socket, keys) as inlet:
            captured = capture(live_blocks(inlet, scenario, wire_format, seconds), scenario, str(source))
    with progress("check", diagnosis.STEPS) as advance:
        findings, measurements = diagnosis.diagnose(scenario, captured, advance)
    if as_json:
        print(json.dumps({"findings": _plain(findings), "measured": _plain(measurements)}))
    else:
        _print_report(findings, measurements, scenario)
    if plot and not captured.faults:
        draw_profiles(plot, scenario, captured.thinned())
    if findings:
        raise typer.Exit(1)


def _plain(value: object) -> object:
    if hasattr(value, "body"):
        return value.body()
    if hasattr(value, "_asdict"):
        return {key: _plain(item) for key, item in value._asdict().items()}
    return [_plain(item) for item in value] if isinstance(value, list) else value


def _print_report(findings: "list[Finding]", measurements: "Measurements | None", scenario: "Scenario") -> None:
    for number, finding in enumerate(findings, 1):
        text = f"{number}. {printable(finding.described())} [{finding.kind}]"
        print(textwrap.fill(text, 100, subsequent_indent="   ", break_on_hyphens=False))
    if measurements is None:
        print("\nMend this first, and check again: it hides any other fault.")
        return
    if not findings:
        print("Nothing is wrong: the samples fit the scenario.")
    unit = "bursts" if scenario.has_bursts else "frames" if scenario.has_frames else "responses"
    print(f"\nMeasured in {measurements.frames} {unit}{', with any such corrections made' if findings else ''}:")
    for user in measurements.users:
        words = [f"heard in {user.heard_share:.0%} of them"]
        words += [f"SNR {user.snr_db:.1f} dB"] if user.snr_db is not None else []
        words += [f"time offset {1e9 * user.time_offset_s:+.1f} ns"] if user.time_offset_s is not None else []
        if user.frequency_offset_hz is not None:
            ppm = 1e6 * user.frequency_offset_hz / scenario.radio.carrier_hz
            words.append(f"frequency offset {user.frequency_offset_hz / 1e3:+.1f} kHz ({ppm:+.1f} ppm)")
        print(f"  user {printable(user.id)}: {', '.join(words)}")
    for number, guide in enumerate(measurements.waveguides, 1):
        antennas = ", ".join(f"{level_db:z.1f}" for level_db in guide.antennas_db)
        noise = f"noise {guide.noise_db:+z.1f} dB against the mean"
        print(f"  waveguide {number}: antennas at {antennas} dB against the strongest; {noise}")
    if not scenario.fits_time_offset:
        print("  clocks: shared by the users and the receiver")
    if (ratio_db := measurements.direct_to_echo_db) is not None:
        print(f"  direct-to-echo ratio: {ratio_db:.1f} dB{', so hardly any echo' if ratio_db > NO_ECHOES_DB else ''}")
