"""What all plots share."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from rx_pipeline.errors import BadInput
from rx_pipeline.output.files import replacing

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000", "#F0E442"


def check_plot_path(path: Path) -> None:
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise BadInput(f"{path}: a plot's name must end in .png, .svg or .pdf")
    if not path.parent.is_dir():
        raise BadInput(f"cannot write {path}: there is no folder {path.parent}")


@contextmanager
def figure_in(path: Path, inches: tuple[float, float]) -> Iterator[Figure]:
    """A figure that is saved when the block ends. A `$` in a name stays text."""
    check_plot_path(path)
    with matplotlib.rc_context({"text.parse_math": False}):
        figure = Figure(inches, dpi=100, layout="constrained")
        yield figure
        for axes in figure.axes:  # without mathtext, a log axis must label itself in plain numbers
            for axis in axes.xaxis, axes.yaxis:
                if axis.get_scale() == "log":
                    least, most = sorted(axis.get_view_interval())
                    axis.set_major_formatter("{x:g}")
                    axis.set_minor_formatter(_minor_label if most < 30 * least else "")
        with replacing(path, "wb") as file:
            figure.savefig(file, format=path.suffix[1:].lower())


def _minor_label(value: float, _: float) -> str:
    return f"{value:g}" if f"{value:e}"[0] in "235" else ""


def draw_site(axes: Axes, guides: Sequence[Sequence[Sequence[float]]]) -> dict[str, Line2D]:
    """Takes each waveguide's sink and then its antennas. Returns the marks for a legend."""
    for points_m in guides:
        x, y, _ = zip(*points_m, strict=True)
        axes.plot(x, y, color="grey", zorder=1)
        (sink,), (antenna,) = axes.plot(x[:1], y[:1], "ks"), axes.plot(x[1:], y[1:], "^", color="#D55E00", mec="black")
    axes.use_sticky_edges = False
    axes.set(xlabel="x (m)", ylabel="y (m)", aspect="equal")
    return {"sink": sink, "antenna": antenna}
