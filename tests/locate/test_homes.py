"""Rooms in which first paths are weak, late or missing."""

import numpy as np

from rx_pipeline import Receiver
from rx_pipeline.model.geometry import Geometry
from tests.helpers import honesty, noise
from tests.homes import home
from tests.sounder import BENCH_ROOM, bench, frequencies_hz, score, sound


def strongest_paths_error_m(scenario, sounded):
    """Of least squares on each antenna's strongest path, in the last response."""
    geometry, step_hz = Geometry(scenario), np.diff(sounded.frequency_hz).mean()
    delay_s = np.abs(np.fft.ifft(sounded.h[-1], 8192)).argmax(axis=1) / (8192 * step_hz)
    spots_m = geometry.grid_m((200, 200)).reshape(-1, 2)
    best_m = spots_m[np.sum((geometry.paths(spots_m).delay_s - delay_s) ** 2, axis=1).argmin()]
    return np.linalg.norm(best_m - sounded.position_m[-1])


def test_fixes_through_walls_beat_the_strongest_paths_and_know_their_error():
    scores, plain_m = [], []
    for seed in range(100, 108):
        scenario, sounded = home(seed, 40, cabled=(cabled := seed % 4 == 0), walking=True)
        scores.append(score(sounded, sounded.solve(Receiver(scenario)), skip=20)[:2])
        plain_m += [] if cabled else [strongest_paths_error_m(scenario, sounded)]
    error_m, cov_m2 = map(np.concatenate, zip(*scores, strict=True))
    assert np.hypot(*error_m.T).mean() < 0.5 * np.mean(plain_m)
    coverage, spread = honesty(error_m, cov_m2)
    assert (coverage > 0.8, spread < 3) == (True, True)


def test_junk_leaves_the_learnt_room_alone():
    scenario = bench(BENCH_ROOM)
    sounded, receiver = sound(scenario, frequencies_hz(scenario, 101), 300), Receiver(scenario)
    sounded.solve(receiver)
    learnt, random = (shares := receiver._responses.back.room.shares).copy(), np.random.default_rng(0)
    for number in range(20):
        collided = sounded.h[-1 - number] + sounded.h[number] * np.exp(0.4j * np.arange(101))
        junk = collided if number % 2 else np.abs(sounded.h).mean() * noise(random, *sounded.h.shape[1:])
        time_s, noise_var = sounded.time_s[-1] + 0.005 * (number + 1), 1e-9
        assert receiver.process_channel(junk, sounded.frequency_hz, "a", time_s, noise_var).status[0] != "ok"
    np.testing.assert_array_equal(shares, learnt)
