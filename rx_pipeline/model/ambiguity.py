"""Where two places far apart give the same delays."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from rx_pipeline.model.geometry import Array, Geometry

SAME_DELAYS = 0.7  # root mean square, in cells: a rival's nearest cell centre can be this far off


class Line(NamedTuple):
    normal: Array
    distance_m: float  # from the origin


def mirror_line(geometry: Geometry) -> Line | None:
    """The line that all antennas lie on, seen from above, if there is one."""
    plan_m = geometry.antenna_m[:, :2]
    middle_m = plan_m.mean(axis=0)
    _, normal = np.linalg.svd(plan_m - middle_m, full_matrices=False).Vh
    on_line = np.abs((plan_m - middle_m) @ normal).max() * geometry.samples_per_m < 0.05
    return Line(normal.copy(), middle_m @ normal) if on_line else None


def mirrored_inside(geometry: Geometry, position_m: Array) -> Array:
    """Whether each position's mirror image lies in the area."""
    if (line := mirror_line(geometry)) is None:
        return np.zeros(position_m.shape[:-1], bool)
    image_m = position_m - 2 * (position_m @ line.normal - line.distance_m)[..., None] * line.normal
    return np.asarray(((image_m >= geometry.area_m[0]) & (image_m <= geometry.area_m[1])).all(axis=-1))


def rival_map(geometry: Geometry, cell_m: Array) -> Array:
    """For each cell of a grid, whether a distant cell has nearly the same set of delays on every waveguide.

    Mirror images are the common case; a waveguide fed at its centre is another.
    """
    flat_m = cell_m.reshape(-1, 2)
    step_m = float(np.max(cell_m[1, 1] - cell_m[0, 0]))
    delays = geometry.delay_samples(flat_m)
    sets = np.hstack([np.sort(delays[:, antennas]) for antennas in geometry.antennas_by_guide()])
    distant_cells = 3
    if geometry.scenario.fits_time_offset:  # only differences count, and they change slowly
        sets -= sets.mean(axis=1, keepdims=True)
        distant_cells = 12
    radius = SAME_DELAYS * step_m * geometry.samples_per_m * np.sqrt(sets.shape[1])
    gap, neighbour = KDTree(sets).query(sets, 4 * distant_cells, distance_upper_bound=radius)
    rival = mirrored_inside(geometry, flat_m)
    for found, cells in zip(np.isfinite(gap).T, neighbour.T, strict=True):
        rival[found] |= np.linalg.norm(flat_m[cells[found]] - flat_m[found], axis=1) > distant_cells * step_m
    return rival.reshape(cell_m.shape[:-1])
