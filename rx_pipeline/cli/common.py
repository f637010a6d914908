"""What all commands share: errors as one line, exit codes, signals, progress and common options."""

import errno
import gc
import logging
import math
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from threading import Event, Lock, Thread
from typing import TYPE_CHECKING, Annotated, Any, Literal, NoReturn

import typer

from rx_pipeline.errors import BadInput, Failure, printable
from rx_pipeline.output.progress import progress
from rx_pipeline.wire.addresses import RESULTS

if TYPE_CHECKING:
    from rx_pipeline.commissioning.capture import Capture
    from rx_pipeline.model.scenario import Scenario
    from rx_pipeline.receiver import Receiver
    from rx_pipeline.wire.sockets import Inlet, Outlet

log = logging.getLogger(__name__)
ScenarioOption = Annotated[
    str, typer.Option("--scenario", metavar="FILE|NAME", help="A scenario file, or a built-in one's name.")
]
KeysOption = Annotated[
    Path | None, typer.Option(metavar="FOLDER", help="This party's folder from `rx-pipeline keys`: turns CURVE on.")
]
FormatOption = Annotated[
    Literal["msgpack", "raw", "gr-tags"], typer.Option("--format", help="raw and gr-tags are GNU Radio's.")
]
RecordingArgument = Annotated[
    list[Path],
    typer.Argument(
        metavar="RECORDING",
        help="Samples (SigMF, headerless, .npy, .mat, .wav) in one file or one for each waveguide; "
        "or channel responses (.npz, .mat).",
    ),
]
DatatypeOption = Annotated[
    str | None, typer.Option(metavar="TYPE", help="Of a headerless file, such as ci16_le or cf32_le.")
]
EndpointsArgument = Annotated[
    list[str] | None, typer.Argument(metavar="ENDPOINT", help="Where receivers publish.", show_default=RESULTS)
]
SocketOption = Annotated[Literal["sub", "pull"], typer.Option(help="pull is for a PUSH source.")]


class _OneLine(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return f"{Path(sys.argv[0]).name}: {level}{printable(record.getMessage())}"


def make_app(help_text: str) -> typer.Typer:
    def options(
        _: Annotated[bool, typer.Option("--version", callback=_print_version, help="Print it, and exit.")] = False,
    ) -> None: ...

    return typer.Typer(
        help=help_text, callback=options, add_completion=False, no_args_is_help=True, pretty_exceptions_enable=False
    )


def _print_version(wanted: bool) -> None:
    if wanted:
        from importlib.metadata import version

        print("rx-pipeline", version("rx-pipeline"))
        raise typer.Exit


def run_app(app: typer.Typer) -> NoReturn:
    # No call is large enough to gain from BLAS threads, and under a CPU quota they stall each other.
    for library in "OPENBLAS", "MKL", "OMP":
        os.environ[f"{library}_NUM_THREADS"] = "1"
    gc.set_threshold(100_000)  # at the default, collections take a fifth of the start-up
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    handler = logging.StreamHandler()
    handler.setFormatter(_OneLine())
    logging.basicConfig(handlers=[handler])
    for package in "rx_pipeline", "sim_source":
        logging.getLogger(package).setLevel(logging.INFO)
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # so that drafts are cleaned up, as on Ctrl-C
    try:
        app()
    except BadInput as error:
        log.error("%s", error)
        sys.exit(2)
    except (Failure, OSError) as error:
        log.error("%s", error)
        sys.exit(1)
    except SystemExit as end:
        if end.code != 130:  # typer's code for an interrupt
            raise
        log.error("interrupted")
        os._exit(1)  # a compilation may still be running
    finally:
        gc.freeze()  # or the interpreter's last collection takes a tenth of a second
    sys.exit(0)


def stop_on_signal() -> Event:
    """For commands that run until they are told to stop, which is then no failure."""
    stop, first = Event(), Lock()  # a second signal may interrupt `set`, which would then wait for itself

    def handle(*_: object) -> None:
        if first.acquire(blocking=False):
            stop.set()

    for number in signal.SIGINT, signal.SIGTERM:
        signal.signal(number, handle)
    return stop


@contextmanager
def quiet_broken_pipe() -> Iterator[None]:
    """A reader that has had enough, as `head` has, is no error."""
    try:
        yield
        sys.stdout.flush()
    except OSError as error:
        if not (isinstance(error, BrokenPipeError) or (sys.platform == "win32" and error.errno == errno.EINVAL)):
            raise
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def check_plot(path: Path | None) -> None:
    """Before the work, and without loading matplotlib for nothing."""
    if path:
        from rx_pipeline.output.figures import check_plot_path

        check_plot_path(path)


def build_receiver(scenario: "Scenario", stop: Event | None = None) -> "Receiver":
    """Compiles in a thread: LLVM would keep the main one from its signals for seconds."""
    from rx_pipeline.receiver import Receiver

    outcome: list[Any] = []

    def build() -> None:
        try:
            outcome.append(Receiver(scenario))
        except Exception as error:
            outcome.append(error)

    thread = Thread(target=build, daemon=True)
    thread.start()
    while thread.is_alive():
        thread.join(0.05)
        if stop and stop.is_set():
            os._exit(0)
    if not isinstance(outcome[0], Receiver):
        raise outcome[0]
    return outcome[0]


def read_capture(
    paths: list[Path], scenario: "Scenario", datatype: str | None, output: Path | None, most_size: float = math.inf
) -> "Capture":
    """Refuses a recording that the command's `output` would overwrite."""
    from rx_pipeline.commissioning.capture import capture_frames
    from rx_pipeline.commissioning.responses import capture_bursts, capture_responses
    from rx_pipeline.output.files import check_distinct
    from rx_pipeline.recordings.reader import Recording, open_recording

    with ExitStack() as files:
        recording = open_recording(paths, scenario, files, datatype)
        check_distinct(recording.paths, [output])
        if not isinstance(recording, Recording):
            return capture_responses(recording, scenario, most_size)
        with progress("read", recording.samples) as advance:
            capture = capture_bursts if scenario.has_bursts else capture_frames
            return capture(recording.blocks(advance), scenario, str(recording.paths[0]), most_size)


def open_source(
    endpoint: str,
    scenario: "Scenario",
    wire_format: str,
    socket: str,
    keys: Path | None,
    beside: "Outlet | None" = None,
) -> "Inlet":
    from rx_pipeline.wire.sockets import Inlet

    scenario.need_waveform()
    ours = wire_format == "msgpack"
    if keys and not ours:
        log.warning("GNU Radio's sinks have no CURVE, so the keys do not protect the samples")
    topics = [] if socket == "pull" else [b"iq" if ours else b""]
    samples = scenario.frame_samples if scenario.has_frames else 2**16
    message_bytes = 8 * len(scenario.waveguides) * samples if ours else 2**16
    return Inlet(endpoint, topics, keys if ours else None, "source", message_bytes, beside)
