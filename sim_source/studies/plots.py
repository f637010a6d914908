"""A study's errors beside their bounds: the paper's method on the left, ours on the right."""

from pathlib import Path

from matplotlib.axes import Axes

from rx_pipeline.output.figures import COLOURS, figure_in
from sim_source.studies.catalogue import METHODS, Study
from sim_source.studies.trials import Score

ROWS = [
    ("channel NMSE (dB)", "channel_nmse_db", "channel_bound_db"),
    ("gain NMSE (dB)", "gain_nmse_db", "gain_bound_db"),
    ("position RMSE (m)", "position_rmse_m", "position_bound_m"),
]
HEADINGS = {"paper": "the paper's method (refine = false)", "refined": "ours (refine = true)"}
STYLES = {"bpvi": ("BP-VI", "o", "-"), "omp": ("OMP", "x", ":")}


def draw(path: Path, study: Study, scores: list[Score]) -> None:
    with figure_in(path, (9, 9)) as figure:
        grid = figure.subplots(len(ROWS), len(METHODS), sharex=True, sharey="row")
        for row, (label, error, bound) in zip(grid, ROWS, strict=True):
            for axes, method in zip(row, METHODS, strict=True):
                _draw_curves(axes, study, scores, method, error, bound)
            row[0].set_ylabel(label)
        for column, method in zip(grid.T, METHODS, strict=True):
            column[0].set_title(HEADINGS[method])
            column[-1].set(xlabel=study.axis, yscale="log")
        figure.suptitle(study.title)
        handles, labels = grid[0, 0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside lower center", ncols=max(len(labels) // 3, 1))


def _draw_curves(axes: Axes, study: Study, scores: list[Score], method: str, error: str, bound: str) -> None:
    results = [pair for pair in zip(study.points, scores, strict=True) if pair[0].method == method]
    layouts = dict.fromkeys(point.layout for point, _ in results)
    for size, colour, layout in zip((10, 6, 4), COLOURS, layouts, strict=False):  # curves may lie on each other
        for delays, (name, marker, line) in STYLES.items():
            curve = [
                (point.value, score) for point, score in results if (point.layout, point.delays) == (layout, delays)
            ]
            values = [value if isinstance(value, int | float) else str(value) for value, _ in curve]
            errors = [getattr(score, error) for _, score in curve]
            axes.plot(
                values, errors, line, marker=marker, ms=size, fillstyle="none", color=colour, label=f"{layout}, {name}"
            )
        bounds = [getattr(score, bound) for _, score in curve]
        axes.plot(values, bounds, color=colour, linewidth=5, alpha=0.25, label=f"{layout}, bound")
    axes.grid(alpha=0.3, which="both")
