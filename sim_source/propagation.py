"""The paths from users to sinks: the direct ones, a room's mirror images, its reverberation, and what is in the way."""

import itertools
from functools import cache

import numpy as np

from rx_pipeline.model.geometry import LIGHT_M_S, Array, Geometry, Paths
from rx_pipeline.model.scenario import Room, Simulation

SHADOW_FADE = 0.2  # of the time that a shadow lasts
SCATTERERS, TAIL_DECAYS = 256, 6.0  # they carry the reverberation until its power has fallen by 26 dB
MOST_SLANT = 3.0  # a path that grazes a wall has no more than this many thicknesses in it


def trace_paths(geometry: Geometry, position_m: Array, raised_m: Array | float = 0.0) -> Paths:
    """(..., images, antennas) for positions (..., 2) above the nominal height. The first image is the user itself."""
    point_m = geometry.with_height(position_m)[..., None, :]
    point_m[..., 0, 2] += raised_m
    if (room := geometry.scenario.simulation.room) is None:
        return _through_walls(geometry, point_m)
    sign, shift_m, bounces = _images(room)
    delay_s, gain = _through_walls(geometry, point_m * sign + shift_m)
    paths = Paths(delay_s, gain * (-room.reflection) ** bounces[:, None])
    if not room.reverberation_s:
        return paths
    return Paths(*map(_joined, paths, _reverberation(geometry, room, point_m)))


def _joined(*parts: Array) -> Array:
    return np.concatenate(parts, axis=-2)


def _through_walls(geometry: Geometry, point_m: Array) -> Paths:
    """A reflected path is a straight line through mirrored copies of the room, and so of the walls in it."""
    paths, settings = geometry.paths_from(point_m), geometry.scenario.simulation
    if not settings.wall:
        return paths
    mirrors = (
        np.unique(np.hstack(_images(settings.room)[:2])[:, [0, 1, 3, 4]], axis=0) if settings.room else [[1, 1, 0, 0]]
    )
    start, ray = _in_plan(geometry.antenna_m), _in_plan(point_m[..., None, :] - geometry.antenna_m)
    rise_m, loss_db, extra_m = point_m[..., 2:] - geometry.antenna_m[:, 2], np.zeros(ray.shape), np.zeros(ray.shape)
    for wall, mirror in itertools.product(settings.wall, mirrors):
        one, other = _in_plan(np.array([wall.from_m, wall.to_m]) * mirror[:2] + mirror[2:])
        across = (ray.conj() * (other - one)).imag + 1e-300
        along_ray, along_wall = (((one - start).conj() * each).imag / across for each in (other - one, ray))
        height_m = geometry.antenna_m[:, 2] + along_ray.clip(0, 1) * rise_m
        if settings.room:
            floor_m, ceiling_m = settings.room.z_m
            height_m = ceiling_m - np.abs((height_m - floor_m) % (2 * (ceiling_m - floor_m)) - ceiling_m + floor_m)
        crosses = (np.abs(along_ray - 0.5) < 0.5) & (np.abs(along_wall - 0.5) < 0.5) & (height_m < wall.top_m)
        slant = crosses / np.maximum(np.abs(across) / (np.abs(ray * (other - one)) + 1e-300), 1 / MOST_SLANT)
        loss_db, extra_m = loss_db + slant * wall.loss_db, extra_m + slant * wall.delay_m
    turns = extra_m * geometry.scenario.radio.carrier_hz / LIGHT_M_S
    return Paths(paths.delay_s + extra_m / LIGHT_M_S, paths.gain * 10 ** (-loss_db / 20) * np.exp(-2j * np.pi * turns))


def _in_plan(point_m: Array) -> Array:
    return np.asarray(point_m[..., 0] + 1j * point_m[..., 1])


def _reverberation(geometry: Geometry, room: Room, point_m: Array) -> Paths:
    """A dense tail that decays exponentially, and is as strong everywhere as a direct path is at the critical distance.

    Each scatterer has a place, so that the tail changes smoothly with a walk, and a detour for its further bounces.
    """
    scenario, random = geometry.scenario, np.random.default_rng([geometry.scenario.simulation.seed, SCATTERERS])
    least_m, most_m = np.transpose([room.x_m, room.y_m, room.z_m])
    spot_m, decay_m = random.uniform(least_m, most_m, (SCATTERERS, 3)), room.reverberation_s * LIGHT_M_S
    detour_m = random.uniform(0, 1, (SCATTERERS, len(geometry.antenna_m))) ** 2 * TAIL_DECAYS * decay_m
    length_m = np.linalg.norm(point_m - spot_m, axis=-1)[..., None] + geometry.distance_m(spot_m) + detour_m
    share = np.sqrt(detour_m) * np.exp(-length_m / decay_m)  # the root undoes the detours' crowding near zero
    amplitude = np.sqrt(share / share.sum(axis=-2, keepdims=True)) * geometry.guide_gain / room.critical_distance_m
    delay_s, carrier_hz = length_m / LIGHT_M_S + geometry.guide_delay_s, scenario.radio.carrier_hz
    return Paths(
        delay_s, amplitude * LIGHT_M_S / (4 * np.pi * carrier_hz) * np.exp(-2j * np.pi * (carrier_hz * delay_s % 1))
    )


@cache
def _images(room: Room) -> tuple[Array, Array, Array]:
    """Each image is `sign · point + shift`. Its order along an axis counts the bounces between those walls."""
    orders = itertools.product(range(-room.bounces, room.bounces + 1), repeat=3)
    order = np.array(sorted(orders, key=lambda order: sum(map(abs, order))))
    order = order[np.abs(order).sum(axis=1) <= room.bounces]
    least_m, most_m = np.transpose([room.x_m, room.y_m, room.z_m])
    flipped = order % 2
    return (1 - 2 * flipped, order * (most_m - least_m) + flipped * (least_m + most_m), np.abs(order).sum(axis=1))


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
