"""The paths from users to sinks: the direct ones, and a room's echoes by the image method."""

import itertools
from functools import cache

import numpy as np

from rx_pipeline.model.geometry import Array, Geometry, Paths
from rx_pipeline.model.scenario import Room, Simulation

SHADOW_FADE = 0.2  # of the time that a shadow lasts


def trace_paths(geometry: Geometry, position_m: Array, raised_m: Array | float = 0.0) -> Paths:
    """(..., images, antennas) for positions (..., 2) above the nominal height. The first image is the user itself."""
    point_m = geometry.with_height(position_m)[..., None, :]
    point_m[..., 0, 2] += raised_m
    if (room := geometry.scenario.simulation.room) is None:
        return geometry.paths_from(point_m)
    sign, shift_m, bounces = _images(room)
    delay_s, gain = geometry.paths_from(point_m * sign + shift_m)
    return Paths(delay_s, gain * (-room.reflection) ** bounces[:, None])


@cache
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


def shadow_depths(settings: Simulation, time_s: Array, shape: tuple[int, ...], random: np.random.Generator) -> Array:
    """(times, users, antennas), from 0 for a clear direct path to 1 for a full shadow."""
    count = settings.shadowed_antennas
    if settings.shadow_s is None:
        return choose(random, (len(time_s), *shape), count)
    spells, progress = np.divmod(np.maximum(time_s, 0) / settings.shadow_s, 1)
    numbers, index = np.unique(np.array([spells, spells + 1], int), return_inverse=True)
    masks = np.array([choose(np.random.default_rng([settings.seed, number]), shape, count) for number in numbers])
    present, coming = masks[index.reshape(2, -1)]
    fade = np.clip(1 - (1 - progress) / SHADOW_FADE, 0, 1)[:, None, None]
    return np.asarray((1 - fade) * present + fade * coming)


def choose(random: np.random.Generator, shape: tuple[int, ...], count: int) -> Array:
    """A mask with `count` random entries set along the last axis."""
    if not count:
        return np.zeros(shape, bool)
    return random.random(shape).argsort(axis=-1) < count
