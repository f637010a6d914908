"""Simulated homes with inner walls, furniture and reverberation, sounded over 500 MHz."""

import numpy as np

from tests.helpers import noise
from tests.sounder import bench, frequencies_hz, sound

CABLE_M, RESPONSE_ERROR = 35.0, 0.1  # from one antenna to the next; how well the radio's own response is known


def home(seed, count, *, cabled=False, walking=False):
    """A scenario that says nothing of the walls to the receiver, and one user's responses in it."""
    random = np.random.default_rng(seed)
    size_m, antennas = random.uniform(6, 11, 2), int(random.integers(4, 7))
    turns = np.exp(2j * np.pi * (np.arange(antennas) + random.uniform(0, 0.8, antennas)) / antennas)
    edge = turns / np.maximum(np.abs(turns.real), np.abs(turns.imag)) * random.uniform(0.6, 0.95, antennas)
    spots_m = [[*(size_m * (1 + np.array([each.real, each.imag])) / 2).tolist(), 1.6] for each in edge]
    groups = [spots_m[::2], spots_m[1::2]] if cabled else [[spot] for spot in spots_m]
    guides = [
        {"sink_m": group[0], "antennas_m": group, "along_m": [CABLE_M * number for number in range(len(group))]}
        for group in groups
    ]
    route_m = (size_m * random.uniform(0.1, 0.9, (4, 2))).tolist()
    room = {
        "x_m": [0, size_m[0]],
        "y_m": [0, size_m[1]],
        "z_m": [0, 2.7],
        "reflection": random.uniform(0.25, 0.45),
        "reverberation_s": random.uniform(1e-8, 2e-8),
        "critical_distance_m": random.uniform(2, 6),
    }
    changes = {
        "radio": {"carrier_hz": 6.5e9, "sample_rate_hz": 5e8, "frame_rate_hz": 20 if walking else 100},
        "area": {"x_m": [0.3, size_m[0] - 0.3], "y_m": [0.3, size_m[1] - 0.3], "user_height_m": 1.2},
        "waveguide": guides,
        "user": [
            {"id": "tag", **({"waypoints_m": route_m, "speed_m_s": 1} if walking else {"position_m": route_m[0]})}
        ],
        "receiver": {"echoes": True, "carrier_phase": False},
        "simulation": {"seed": seed, "tx_power_dbm": 0, "room": room, "wall": _walls(random, size_m)},
    }
    scenario = bench(changes)
    sounded = sound(scenario, frequencies_hz(scenario, 384 if cabled else 128), count)
    taps = noise(random, 13) * RESPONSE_ERROR / 13**0.5  # over six samples, before the path and after it
    error = np.exp(-2j * np.pi * np.outer(np.linspace(-0.5, 0.5, sounded.h.shape[2]), np.arange(-6, 7))) @ taps
    return scenario, sounded._replace(h=sounded.h + sounded.channel * error)


def _walls(random, size_m):
    walls = []
    for number in range(random.integers(2, 5)):
        start, (first, last) = random.uniform(0.25, 0.75), np.sort([number // 2 % 2, random.uniform(0.3, 1)])
        ends_m = (size_m * np.roll([start, along], number) for along in (first, last + 0.01))
        walls.append(_wall(*ends_m, random.uniform(3, 12), random.uniform(0.05, 0.35)))
    for _ in range(random.integers(3, 8)):
        start_m = size_m * random.uniform(0.1, 0.9, 2)
        piece = _wall(start_m, start_m + random.normal(0, 0.8, 2), random.uniform(3, 30), random.uniform(0, 0.3))
        walls.append(piece | {"top_m": random.uniform(0.8, 2.2)})
    return walls


def _wall(from_m, to_m, loss_db, delay_m):
    return {"from_m": from_m.tolist(), "to_m": to_m.tolist(), "loss_db": loss_db, "delay_m": delay_m}
