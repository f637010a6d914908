"""A finished replay beside the truth, and on the floor plan. The receiver sees none of this."""

import csv
import io
import logging
import math
from array import array
from pathlib import Path

import numpy as np

from rx_pipeline.errors import BadInput, printable
from rx_pipeline.estimate import Estimate
from rx_pipeline.model.geometry import Array
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.model.text import read_text
from rx_pipeline.output.files import csv_text
from rx_pipeline.stages.summary import POSITION, TRACK

log = logging.getLogger(__name__)
MOST_TRUTH_BYTES = 2**28
MOST_DOTS = 2000  # of one user's fixes in a plot
LEAP_M, LEAP_STEPS = 0.5, 20  # a step longer than both, the latter in median steps, is a new track
_COLUMNS = "seq", "user", "x_m", "y_m"
_PLACES = np.array([POSITION, POSITION + 1, TRACK, TRACK + 1])


def truth_path(recording: Path) -> Path:
    return (recording if recording.is_dir() else recording.parent) / "truth.csv"


def read_truth(recording: Path, scenario: Scenario) -> tuple[Array, Array] | None:
    """From a `truth.csv` beside the recording: each row's frame and user, and its position."""
    if not (path := truth_path(recording)).is_file():
        return None
    try:
        return _parse_truth(read_text(path, MOST_TRUTH_BYTES), scenario)
    except (BadInput, ValueError, IndexError, OverflowError, csv.Error) as error:
        log.warning("%s is left out, as it is no table of %s (%s)", path, ", ".join(_COLUMNS), error)
        return None


def _parse_truth(text: str, scenario: Scenario) -> tuple[Array, Array]:
    numbers = {name: number for number, user in enumerate(scenario.users) for name in (csv_text(user.id), user.id)}
    delimiter = max(",;\t", key=(first_line := text[: text.find("\n")]).count)
    is_spaced = f"{delimiter} " in first_line  # otherwise a space belongs to a user's id
    rows = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=is_spaced)
    heading = [cell.strip().lower() for cell in next(rows, [])]
    if missing := [name for name in _COLUMNS if name not in heading]:
        raise ValueError(f"its first line lacks {', '.join(missing)}")
    (seq, user, x, y), who, where = map(heading.index, _COLUMNS), array("q"), array("d")
    last = max(x, y)
    for row in rows:
        if len(row) > last and row[x].strip() and (name := row[user]) in numbers:
            if not (frame := _number(row[seq])).is_integer():
                raise ValueError(f"line {rows.line_num} has a seq that is no whole number")
            who.fromlist([int(frame), numbers[name]])
            where.fromlist([_number(row[x]), _number(row[y])])
    if not who:
        raise ValueError("it places none of the scenario's users")
    return np.array(who).reshape(-1, 2), np.array(where).reshape(-1, 2)


def _number(cell: str) -> float:
    return float(cell.replace(",", "."))


class Review:
    """Keeps every solved frame's fixes and tracks."""

    def __init__(self, scenario: Scenario, truth: tuple[Array, Array] | None) -> None:
        self._scenario, self._truth, self._seq, self._places = scenario, truth, array("q"), bytearray()

    def add(self, seq: int, estimate: Estimate) -> None:
        self._seq.append(seq)
        self._places += estimate.field("table").take(_PLACES, axis=1).tobytes()

    def errors(self) -> list[str]:
        """A line for each user that the truth places."""
        (fixes_m, tracks_m, true_m), lines = self._arrays(), []
        for number, user in enumerate(self._scenario.users):
            if (sent := np.isfinite(true_m[:, number, 0])).any():
                fix, track = (_spread(found[sent, number] - true_m[sent, number]) for found in (fixes_m, tracks_m))
                missed = np.isnan(fixes_m[sent, number, 0]).sum()
                lines.append(f"{user.id}: fixes {fix}; track {track}" + f"; absent in {missed} frames" * bool(missed))
        return lines

    def draw(self, path: Path) -> None:
        from rx_pipeline.output.figures import COLOURS, draw_site, figure_in

        (fixes_m, tracks_m, true_m), scenario = self._arrays(), self._scenario
        with figure_in(path, (8, 7.5)) as figure:
            axes, step = figure.subplots(), math.ceil(len(fixes_m) / MOST_DOTS)
            marks = draw_site(axes, [[guide.sink_m, *guide.antennas_m] for guide in scenario.waveguides])
            (west, east), (south, north) = scenario.area.x_m, scenario.area.y_m
            axes.plot([west, east, east, west, west], [south, south, north, north, south], ":", color="grey")
            axes.set(title=f"{printable(scenario.name)}: fixes as dots, tracks as lines")
            for number, user in enumerate(scenario.users):
                colour = COLOURS[number % len(COLOURS)]
                axes.plot(*fixes_m[::step, number].T, ".", color=colour, markersize=3, alpha=0.3)
                (marks[f"user {printable(user.id)}"],) = axes.plot(*_broken(tracks_m[:, number]).T, color=colour, lw=2)
                if self._truth:
                    (truth,) = axes.plot(*true_m[:, number].T, "k--", linewidth=0.7)
            marks |= {"truth": truth} if self._truth else {}
            figure.legend(list(marks.values()), list(marks), loc="outside lower center", ncols=min(len(marks), 7))

    def _arrays(self) -> tuple[Array, Array, Array]:
        """The fixes, the tracks and the truth: each (frames, users, 2), and NaN where there is none."""
        seq = np.array(self._seq)
        fixes_m, tracks_m = np.frombuffer(self._places).reshape(len(seq), -1, 2, 2).transpose(2, 0, 1, 3)
        true_m = np.full(fixes_m.shape, np.nan)
        if self._truth:
            who, where_m = self._truth
            row = np.searchsorted(seq, who[:, 0]).clip(0, len(seq) - 1)
            solved = seq[row] == who[:, 0]
            true_m[row[solved], who[solved, 1]] = where_m[solved]
        return fixes_m, tracks_m, true_m


def _broken(track_m: Array) -> Array:
    """With a gap wherever the track starts anew, since nobody walked from the one place to the other."""
    step_m = np.nan_to_num(np.hypot(*np.diff(track_m, axis=0).T))
    leaps = np.flatnonzero(step_m > max(LEAP_M, LEAP_STEPS * np.median(step_m) if len(step_m) else 0))
    return np.insert(track_m, leaps + 1, np.nan, axis=0)


def _spread(error_m: Array) -> str:
    distance_m = np.hypot(*error_m.T)
    if not (distance_m := distance_m[np.isfinite(distance_m)]).size:
        return "none"
    median_cm, most_cm = 100 * np.quantile(distance_m, [0.5, 0.9])
    return f"median {median_cm:.2f} cm, 90 % within {most_cm:.2f} cm"
