"""Scenarios, frames and stages' inputs for the tests."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rx_pipeline.commissioning.capture import capture_frames
from rx_pipeline.front.frames.demodulator import Coupling
from rx_pipeline.front.frames.solver import frame_grouping
from rx_pipeline.jit.lanes import to_rows
from rx_pipeline.model import waveform
from rx_pipeline.model.band import scenario_band
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.model.loading import load_scenario
from rx_pipeline.paths import Setup
from rx_pipeline.sounding import Soundings
from sim_source.simulator import Batch, Simulator

DATA = Path(__file__).with_name("data")
ANYWHERE = {"user.position_m": None}
SEARCH = {"receiver.framing": "search"}
ROOM = {"simulation.room": {"x_m": [-14, 13], "y_m": [-12, 15], "z_m": [0, 8], "reflection": 0.3}}
SHADOWS = {"simulation.shadowed_antennas": 1, "simulation.shadow_db": 20, "simulation.shadow_s": 0.6}
IN_A_ROOM = ROOM | {"area.user_height_m": 1, "receiver.echoes": True}
IN_A_LOW_ROOM = IN_A_ROOM | {"simulation.room": {"x_m": [-12, 12], "y_m": [-12, 12], "z_m": [0, 5], "reflection": 0.5}}
NO_PHASE = {"receiver.carrier_phase": False}
BOBBING = {"user.bob_m": 0.02}
HEIGHTS = {"area.user_height_m": 1, "area.user_height_sd_m": 0.5}
SLOW_AND_WIDE = {"radio.frame_rate_hz": 50, "radio.subcarriers": 64, "radio.cyclic_prefix": 24}
WALK = {"radio.frame_rate_hz": 25}  # with `base="demo"`: people cross the hall in a few hundred frames


def scenario_with(*changes, base="scheme2"):
    return load_scenario(base, {key: value for change in changes for key, value in change.items()})


THIRD = {"sink_m": [10, 10, 3], "antennas_m": [[10, 6, 3], [10, 1, 3], [10, -5, 3]]}
THREE = {"waveguide": [*(guide.model_dump() for guide in scenario_with().waveguides), THIRD]}


def aliased(samples, late):
    """Delayed by so many samples once they have been taken, which spoils the subcarriers at the band's edges."""
    return np.fft.ifft(np.fft.fft(samples) * np.exp(-2j * np.pi * late * np.fft.fftfreq(samples.shape[-1])))


def users(**columns):
    """users(power_db=[0, 30]) gives two users with these keys."""
    rows = zip(*columns.values(), strict=True)
    return {"user": [{"id": f"u{n}", **dict(zip(columns, row, strict=True))} for n, row in enumerate(rows, 1)]}


def simulate(scenario, frames):
    """All frames as one batch."""
    batches = list(Simulator(scenario).batches(frames))
    paths = [np.concatenate(part) for part in zip(*(batch.paths for batch in batches), strict=True)]
    return Batch(
        np.concatenate([batch.seq for batch in batches]),
        [samples for batch in batches for samples in batch.samples],
        np.concatenate([batch.position_m for batch in batches]),
        np.concatenate([batch.sending for batch in batches]),
        type(batches[0].paths)(*paths),
    )


def noise(random, *shape):
    """Complex, with a variance of one."""
    return random.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def coupling_of(scenario, noise_var):
    coupling = Coupling(waveform.pilot_matrix(scenario), group_size=1)
    coupling.weight[:] = coupling.gram / noise_var
    return coupling


def observed(scenario, position_m, noise_var, seed=0, noise_dimensions=1000):
    """Soundings of all users whose measured channels and messages are the true channels plus white noise."""
    geometry, random, count = Geometry(scenario), np.random.default_rng(seed), len(scenario.users)
    frame = Soundings(Setup(geometry, noise_dimensions, frame_grouping(scenario).offset_range), count, 1e-3)
    channel = waveform.channel(geometry, geometry.paths(np.array(position_m, float)))
    channel = (channel + np.sqrt(noise_var) * noise(random, *channel.shape)) * waveform.occupied(scenario)
    frame.message[:] = frame.measured[:] = to_rows(channel)
    frame.end_user, frame.noise_var, frame.message_var[:] = count, noise_var, noise_var
    frame.measured_var[:] = noise_var * coupling_of(scenario, noise_var).cov.diagonal().real
    frame.power[:] = np.mean(np.abs(channel[..., waveform.occupied(scenario)]) ** 2, axis=(1, 2))
    return geometry, frame, channel


def projection_residual(scenario, channel, delays):
    """What is left of one waveguide's channel after the best gains for these delays."""
    atoms = (scenario_band(scenario).steering(np.asarray(delays)) * waveform.occupied(scenario)).T
    return channel - atoms @ np.linalg.lstsq(atoms, channel)[0]


def gap_db(trials):
    return 10 * np.log10(np.nanmean((trials.error_m / trials.bound_m)[trials.sending] ** 2))


def coverage(trials):
    return np.mean(trials.deviations[trials.sending & (trials.status != "absent")] <= 5.991)


def as_capture(scenario, frames):
    """What `check` would take from a recording of the simulator's."""
    return capture_frames([(0, np.hstack(simulate(scenario, frames).samples))], scenario, "simulated")


def oversize(deviations):
    """How many times too large the ellipses are, in the median, from the squared errors in their own deviations."""
    return np.sqrt(2 * np.log(2) / np.nanmedian(deviations))


class Outcomes(NamedTuple):
    """Each (frames, users)."""

    error_m: np.ndarray
    deviations: np.ndarray  # squared
    ok: np.ndarray

    @property
    def wild(self):
        return np.mean(self.ok & (self.deviations > 25))

    @property
    def coverage(self):
        return np.mean(self.deviations < 5.991)


def squared_errors(error_m, cov_m2):
    (east, north), (xx, xy, yy) = np.moveaxis(error_m, -1, 0), np.moveaxis(cov_m2, -1, 0)
    return (yy * east**2 - 2 * xy * east * north + xx * north**2) / (xx * yy - xy**2)


def honesty(error_m, cov_m2):
    """The share of 95 % ellipses that hold the truth, and their median size over the median error: about 1.2."""
    spread = np.median(np.sqrt(cov_m2[..., 0] + cov_m2[..., 2])) / np.median(np.linalg.norm(error_m, axis=-1))
    return np.mean(squared_errors(error_m, cov_m2) < 5.991), spread


def solve_all(receiver, batch, skip=0):
    """Scores the fixes from frame `skip` on."""
    estimates = [receiver.process(samples) for samples in batch.samples][skip:]
    error_m = np.array([estimate.position_m for estimate in estimates]) - batch.position_m[skip:]
    ok = np.array([[fix.status == "ok" for fix in estimate.users] for estimate in estimates])
    deviations = squared_errors(error_m, np.array([estimate.cov_m2 for estimate in estimates]))
    return Outcomes(np.linalg.norm(error_m, axis=2), deviations, ok)


class TrackOutcomes(NamedTuple):
    """Each (frames, users)."""

    error_m: np.ndarray
    deviations: np.ndarray  # squared
    spread_m: np.ndarray
    velocity_error_m_s: np.ndarray
    locked: np.ndarray
    fix_error_m: np.ndarray

    @property
    def coverage(self):
        return np.mean(self.deviations < 5.991)


def solve_tracks(receiver, batch, skip=0, time_s=None):
    """Scores the tracks from frame `skip` on."""
    if time_s is None:
        time_s = np.arange(len(batch.samples)) / receiver.scenario.radio.frame_rate_hz
    estimates = [receiver.process(*frame) for frame in zip(batch.samples, time_s.tolist(), strict=True)][skip:]
    tracks = [[fix.track for fix in estimate.users] for estimate in estimates]
    state, cov_m2, locked = (
        np.array([[part(track) for track in frame] for frame in tracks])
        for part in (lambda track: track[:4], lambda track: track.cov_m2, lambda track: track.mode == "carrier")
    )
    true_m, true_m_s = batch.position_m[skip:], np.gradient(batch.position_m, time_s, axis=0)[skip:]
    return TrackOutcomes(
        np.linalg.norm(state[..., :2] - true_m, axis=2),
        squared_errors(state[..., :2] - true_m, cov_m2),
        np.sqrt(cov_m2[..., 0] + cov_m2[..., 2]),
        np.linalg.norm(state[..., 2:] - true_m_s, axis=2),
        locked,
        np.linalg.norm([estimate.position_m for estimate in estimates] - true_m, axis=2),
    )
