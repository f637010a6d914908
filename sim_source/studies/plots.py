"""How far a study's errors are from their bounds: the paper's method on the left, ours on the right."""

import math
from collections.abc import Callable
from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.transforms import ScaledTranslation

from rx_pipeline.output.figures import COLOURS, figure_in
from sim_source.studies.catalogue import METHODS, Study
from sim_source.studies.trials import Score


def _position_gap_db(score: Score) -> float:
    has_gap = score.position_rmse_m > 0 and score.position_bound_m > 0
    return 20 * math.log10(score.position_rmse_m / score.position_bound_m) if has_gap else math.nan


GAPS: dict[str, Callable[[Score], float]] = {
    "channel: over the bound (dB)": lambda score: score.channel_nmse_db - score.channel_bound_db,
    "gains: over the bound (dB)": lambda score: score.gain_nmse_db - score.gain_bound_db,
    "position: over the bound (dB)": _position_gap_db,
}
HEADINGS = {"paper": "the paper's method (refine = false)", "refined": "ours (refine = true)"}
STYLES = {"bpvi": ("BP-VI", "o", "-"), "omp": ("OMP", "x", ":")}
TICKS_DB = -10, -3, -1, -0.5, 0, 0.5, 1, 3, 10, 30, 100
DODGE_POINTS = 3  # sideways, so that equal values do not hide each other


def draw(path: Path, study: Study, scores: list[Score]) -> None:
    """The gaps' scale is linear up to 1 dB and logarithmic beyond. The last row is the bound itself."""
    rows = GAPS | {"position bound (cm)": lambda score: 100 * score.position_bound_m or math.nan}
    with figure_in(path, (9, 10)) as figure:
        grid = figure.subplots(len(rows), len(METHODS), sharex=True, sharey="row", height_ratios=[3, 3, 3, 2])
        for row, (label, measure) in zip(grid, rows.items(), strict=True):
            for axes, method in zip(row, METHODS, strict=True):
                _draw_curves(axes, study, scores, method, measure, DODGE_POINTS * (label in GAPS))
            row[0].set_ylabel(label)
        for axes, measure in zip(grid[:-1, 0], GAPS.values(), strict=True):
            gaps_db = np.nan_to_num([measure(score) for score in scores], posinf=0, neginf=0)
            axes.set_yscale("symlog", linthresh=1)
            axes.set_yticks(TICKS_DB, [f"{tick:g}" for tick in TICKS_DB])
            axes.set_ylim(min(1.3 * gaps_db.min(), -0.5), max(1.3 * gaps_db.max(), 1))
        for column, method in zip(grid.T, METHODS, strict=True):
            column[0].set_title(HEADINGS[method])
            column[-1].set_xlabel(study.axis)
        if any(score.position_bound_m > 0 for score in scores):
            grid[-1, 0].set_yscale("log")
        figure.suptitle(study.title)
        handles, labels = grid[0, 0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=len(labels) // 2)


def _draw_curves(
    axes: Axes, study: Study, scores: list[Score], method: str, measure: Callable[[Score], float], dodge_points: float
) -> None:
    curves: dict[tuple[str, str], dict[float | str, float]] = {}
    for point, score in zip(study.points, scores, strict=True):
        if point.method == method:
            value = point.value if isinstance(point.value, int | float) else str(point.value)
            curves.setdefault((point.layout, point.delays), {})[value] = measure(score)
    for number, ((layout, delays), curve) in enumerate(curves.items()):
        (name, marker, style), colour = STYLES[delays], COLOURS[number // len(STYLES)]
        (line,) = axes.plot(
            [*curve], [*curve.values()], style, marker=marker, ms=4, color=colour, label=f"{layout}, {name}"
        )
        dodge = dodge_points * (number - (len(curves) - 1) / 2)
        line.set_transform(axes.transData + ScaledTranslation(dodge / 72, 0, axes.figure.dpi_scale_trans))
    axes.grid(alpha=0.3)
