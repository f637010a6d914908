"""Files of channel responses: a row for each sounding, in NumPy's `.npz` or MATLAB's `.mat`."""

import itertools
import logging
import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.npyio import NpzFile

from rx_pipeline.errors import BadInput
from rx_pipeline.front.responses.sweep import as_frequencies, as_numbers
from rx_pipeline.model.band import Array
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.recordings.dataset import reading
from rx_pipeline.recordings.matlab import load_mat, mat_shapes

log = logging.getLogger(__name__)
NEEDED = "h", "frequency_hz", "time_s"
WANTED = *NEEDED, "user", "noise_var"


class Responses(NamedTuple):
    paths: list[Path]
    h: Array  # (soundings, waveguides, frequencies): a view of the file's array
    frequency_hz: Array
    time_s: Array
    user: Array  # numbers
    noise_var: Array  # (soundings, waveguides); NaN where it is to be measured
    rows: Array  # in order of time

    @property
    def samples(self) -> int:
        """Its length, in the units that progress is counted in."""
        return len(self.rows)


def holds_responses(paths: Sequence[Path], scenario: Scenario) -> bool:
    """A MATLAB file may as well hold samples, but then it has no list of frequencies beside an `h`."""
    if (suffix := paths[0].suffix.lower()) != ".mat" or not paths[0].is_file():
        return suffix == ".npz"
    sizes = {name.lower(): math.prod(shape) for name, shape, _ in mat_shapes(paths[0])}
    return not scenario.has_waveform or ("h" in sizes and sizes.get("frequency_hz", 0) > 1)


def read_responses(paths: Sequence[Path], scenario: Scenario) -> Responses:
    if len(paths) > 1:
        raise BadInput(f"{paths[0]}: channel responses come in one file, with all waveguides in its h")
    if not (path := paths[0]).is_file():
        raise BadInput(f"{path}: {'not a regular file' if path.exists() else 'no such file'}")
    names, arrays = _load(path)
    try:
        if missing := [name for name in NEEDED if name not in arrays]:
            raise BadInput(f"it lacks {', '.join(missing)}; it holds {', '.join(names[:12]) or 'nothing'}")
        frequency_hz, time_s = as_frequencies(arrays["frequency_hz"]), as_numbers(arrays["time_s"], "time_s").ravel()
        if not np.isfinite(time_s).all():
            raise BadInput(f"time_s: row {np.argmin(np.isfinite(time_s))} has no finite time")
        h = _oriented(arrays["h"], (len(time_s), len(scenario.waveguides), len(frequency_hz)))
        user, noise_var = _users(arrays.get("user"), scenario, len(h)), _noise(arrays.get("noise_var"), *h.shape[:2])
    except BadInput as error:
        raise BadInput(f"{path}: {error}") from None
    if len(back := np.flatnonzero(np.diff(time_s) < 0)):
        log.warning("%s: time_s goes back at row %d; the rows are solved in order of time", path, back[0] + 1)
    return Responses([path], h, frequency_hz, time_s, user, noise_var, np.argsort(time_s, kind="stable"))


def _load(path: Path) -> tuple[list[str], dict[str, Array]]:
    """All names in the file, and the arrays that are wanted."""
    if path.suffix.lower() == ".mat":
        names = [name for name, *_ in mat_shapes(path)]
        arrays = load_mat(path, [name for name in names if name.lower() in WANTED])
    else:
        with reading(path, "NumPy arrays of numbers and text"), path.open("rb") as file, NpzFile(file) as held:
            names, arrays = held.files, {name: held[name] for name in held.files if name.lower() in WANTED}
    return names, {name.lower(): np.asarray(array) for name, array in arrays.items()}


def _oriented(h: Array, shape: tuple[int, int, int]) -> Array:
    """The axes may come in any order that their lengths tell apart, and one of length one may be missing."""
    if h.dtype.kind != "c":
        raise BadInput(f"h must be complex, not {h.dtype}: the delays are in its phase")
    if not shape[0]:
        raise BadInput("it holds no sounding")
    lean, wanted = np.squeeze(h), tuple(length for length in shape if length > 1)
    orders = [order for order in itertools.permutations(range(len(wanted))) if lean.ndim == len(wanted)]
    orders = [order for order in orders if lean.transpose(order).shape == wanted]
    if lean.shape != wanted and len(orders) != 1:
        raise BadInput(
            f"h has the shape {h.shape}; it needs (soundings, waveguides, frequencies), and by time_s, the scenario "
            f"and frequency_hz that is {shape}"
        )
    return np.expand_dims(lean.transpose(orders[0]), [axis for axis, length in enumerate(shape) if length == 1])


def _users(ids: Array | None, scenario: Scenario, count: int) -> Array:
    if ids is None:
        if len(scenario.users) > 1:
            raise BadInput(f"it lacks user, and the scenario has {len(scenario.users)}; give each sounding's id")
        return np.zeros(count, int)
    if ids.dtype == object and all(np.size(cell) == 1 for cell in ids.flat):  # MATLAB's cells
        ids = np.array([np.asarray(cell).item() for cell in ids.flat])
    if ids.size not in (1, count) or ids.dtype.kind not in "USiuf":
        raise BadInput(f"user must hold an id for each of the {count} soundings, as text or as numbers")
    names, index = np.unique(ids.ravel(), return_inverse=True)
    numbers = np.array([scenario.user_number(_id(name, scenario)) for name in names.tolist()])
    return np.broadcast_to(numbers[index], count)


def _id(name: str | bytes | float, scenario: Scenario) -> str:
    if isinstance(name, float | int):
        return f"{name:.17g}" if isinstance(name, float) else str(name)
    name = name.decode(errors="replace") if isinstance(name, bytes) else name
    return name if any(user.id == name for user in scenario.users) else name.rstrip()  # MATLAB pads with spaces


def _noise(given: Array | None, count: int, guides: int) -> Array:
    variances = np.squeeze(as_numbers(np.nan if given is None else given, "noise_var"))
    shapes = {
        (guides,): variances,
        (guides, count): variances.T,
        (count,): variances[..., None],
        (count, guides): variances,
        (): variances,
    }
    if variances.shape not in shapes or np.any((variances < 0) | np.isinf(variances)):
        raise BadInput("noise_var must be a finite variance: one, or one for each sounding, each waveguide, or both")
    return np.broadcast_to(shapes[variances.shape], (count, guides))
