"""Channel responses of a simulated site, as a network analyser would report them."""

from typing import NamedTuple

import numpy as np

from rx_pipeline.model.loading import load_scenario
from sim_source.faults import true_geometry
from sim_source.front_end import amplitude
from sim_source.motion import positions_m
from sim_source.propagation import trace_paths
from tests.helpers import noise, scenario_with

CABLES = [
    {"sink_m": [0, 2, 2.6], "antennas_m": [[0, 0, 2.6], [5, 0, 2.6], [11, 1, 2.6]], "along_m": [3, 20, 38]},
    {"sink_m": [0, 6, 2.6], "antennas_m": [[1, 8, 2.6], [6, 8, 2.6], [11, 7, 2.6]], "along_m": [4, 23, 40]},
]
WALKERS = [
    {"id": "a", "waypoints_m": [[2, 2], [9, 2], [9, 6], [2, 6]], "speed_m_s": 1.2, "turn_s": 1},
    {"id": "b", "waypoints_m": [[8, 5], [3, 3], [5, 6]], "speed_m_s": 0.9, "turn_s": 1},
]
BENCH_ROOM = {
    "simulation.room": {"x_m": [-0.5, 11.5], "y_m": [-0.5, 8.5], "z_m": [0, 3], "reflection": 0.3},
    "receiver.echoes": True,
}
NO_FRAMES = {"pilots": {}, "radio": {"carrier_hz": 2.44e9, "sample_rate_hz": 4e7, "frame_rate_hz": 200}}


def bench(*changes):
    """Two people who walk among six antennas on cables, in a scenario that describes no waveform."""
    site = {
        "area": {"x_m": [1, 10], "y_m": [1, 7], "user_height_m": 1},
        "waveguide": [guide | {"refractive_index": 1.2} for guide in CABLES],
        "user": WALKERS,
        "simulation.tx_power_dbm": -10,
    }
    return scenario_with(*changes, base=load_scenario("scheme2", NO_FRAMES | site))


def frequencies_hz(scenario, points):
    return scenario.radio.carrier_hz + np.linspace(-0.5, 0.5, points) * scenario.radio.sample_rate_hz


class Sounded(NamedTuple):
    """A row for each sounding."""

    h: np.ndarray
    frequency_hz: np.ndarray
    time_s: np.ndarray
    user: np.ndarray  # numbers
    position_m: np.ndarray
    channel: np.ndarray  # without the noise
    late_s: np.ndarray

    def arrays(self, scenario):
        """As a file holds them."""
        ids = np.array([user.id for user in scenario.users])[self.user]
        return {"h": self.h, "frequency_hz": self.frequency_hz, "time_s": self.time_s, "user": ids}

    def solve(self, receiver):
        ids = [user.id for user in receiver.scenario.users]
        rows = zip(self.h, self.user, self.time_s, strict=True)
        return [receiver.process_channel(h, self.frequency_hz, ids[user], time_s) for h, user, time_s in rows]


def sound(scenario, frequency_hz, count, jitter_s=0.0, time_s=None, user=None):
    """By default the users come in a random order and at uneven times, each at about the scenario's rate."""
    random, settings = np.random.default_rng(scenario.simulation.seed), scenario.simulation
    geometry, users = true_geometry(scenario, random), len(scenario.users)
    if time_s is None:
        time_s = (np.arange(count) + random.uniform(0, 1, count)) / (users * scenario.radio.frame_rate_hz)
    if user is None:
        user = random.permuted(np.tile(np.arange(users), (count, 1)), axis=1).ravel()[:count]
    position_m, bob_m = (each[np.arange(count), user] for each in positions_m(scenario, time_s, random))
    late_s, offset_hz = random.uniform(-jitter_s, jitter_s, count), frequency_hz - scenario.radio.carrier_hz
    channel = np.zeros((count, len(scenario.waveguides), len(offset_hz)), complex)
    for row in range(count):
        delay_s, gain = trace_paths(geometry, position_m[row], bob_m[row])
        turns = np.exp(-2j * np.pi * (delay_s + late_s[row])[..., None] * offset_hz)
        channel[row] = np.add.reduceat(np.einsum("ia,iaf->af", gain, turns), geometry.first_antenna[:-1])
    channel *= amplitude(settings.tx_power_dbm) * np.exp(2j * np.pi * random.random((count, 1, 1)))
    h = channel + amplitude(settings.noise_dbm) * noise(random, *channel.shape)
    return Sounded(h, frequency_hz, time_s, user, position_m, channel, late_s)


class Scores(NamedTuple):
    """A row for each sounding, of its own user."""

    error_m: np.ndarray
    cov_m2: np.ndarray
    ok: np.ndarray
    track_error_m: np.ndarray
    track_cov_m2: np.ndarray
    locked: np.ndarray


def score(sounded, estimates, skip=0):
    fixes = [estimate.users[user] for estimate, user in zip(estimates, sounded.user, strict=True)][skip:]
    true_m = sounded.position_m[skip:]
    return Scores(
        np.array([fix[2:4] for fix in fixes], float) - true_m,
        np.array([fix.cov_m2 for fix in fixes]),
        np.array([fix.status == "ok" for fix in fixes]),
        np.array([fix.track[:2] for fix in fixes]) - true_m,
        np.array([fix.track.cov_m2 for fix in fixes]),
        np.array([fix.track.mode == "carrier" for fix in fixes]),
    )
