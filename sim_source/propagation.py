"""The paths from users to sinks: the direct ones, and a room's echoes by the image method."""

import itertools

import numpy as np

from rx_pipeline.model.geometry import Array, Geometry, Paths
from rx_pipeline.model.scenario import Room


def trace_paths(geometry: Geometry, position_m: Array, raised_m: Array | float = 0.0) -> Paths:
    """(..., images, antennas) for positions (..., 2) above the nominal height. The first image is the user itself."""
    point_m = geometry.with_height(position_m)[..., None, :]
    point_m[..., 0, 2] += raised_m
    if (room := geometry.scenario.simulation.room) is None:
        return geometry.paths_from(point_m)
    sign, shift_m, bounces = _images(room)
    delay_s, gain = geometry.paths_from(point_m * sign + shift_m)
    return Paths(delay_s, gain * (-room.reflection) ** bounces[:, None])


def _images(room: Room) -> tuple[Array, Array, Array]:
    """Each image is `sign · point + shift`. Its order along an axis counts the bounces between those walls."""
    orders = itertools.product(range(-room.bounces, room.bounces + 1), repeat=3)
    order = np.array(sorted(orders, key=lambda order: sum(map(abs, order))))
    order = order[np.abs(order).sum(axis=1) <= room.bounces]
    least_m, most_m = np.transpose([room.x_m, room.y_m, room.z_m])
    flipped = order % 2
    return (
        1 - 2 * flipped,
        order * (most_m - least_m) + flipped * (least_m + most_m),
        np.abs(order).sum(axis=1),
    )


def choose(random: np.random.Generator, shape: tuple[int, ...], count: int) -> Array:
    """A mask with `count` random entries set along the last axis."""
    if not count:
        return np.zeros(shape, bool)
    return random.random(shape).argsort(axis=-1) < count
