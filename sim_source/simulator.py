"""A scenario's frames, with the truth behind them."""

import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rx_pipeline.errors import BadInput
from rx_pipeline.model import waveform
from rx_pipeline.model.bound import Bounds, cramer_rao
from rx_pipeline.model.geometry import Array, Geometry, Paths
from rx_pipeline.model.scenario import Scenario
from sim_source.faults import build_sites, is_faulty
from sim_source.front_end import Timeline, amplitude, digitise
from sim_source.motion import positions_m
from sim_source.propagation import choose, shadow_depths, trace_paths
from sim_source.synthesis import Synthesiser

BATCH_VALUES = 2**18  # paths × subcarriers: enough to hide NumPy's overhead, and still in the cache
MOTION_FRAMES = 64  # whose places are found at once, however small the batches are
MOST_PATH_VALUES, MOST_DELAY_SYMBOLS = 2**26, 16


class Batch(NamedTuple):
    """Consecutive frames, first axis first."""

    seq: Array  # from −1 where an unframed stream starts within a frame
    samples: list[Array]  # each (waveguides, samples) complex64, or (waveguides, samples, 2) int16
    position_m: Array  # (frames, users, 2)
    sending: Array  # (frames, users)
    paths: Paths  # (frames, users, images, antennas), with transmit amplitudes and clock offsets


class Simulator:
    """The same seed gives the same samples, however the frames are batched."""

    def __init__(self, scenario: Scenario) -> None:
        scenario.need_frames()
        self.scenario, settings = scenario, scenario.simulation
        seeds = np.random.SeedSequence(settings.seed).spawn(7)
        randoms = [np.random.Generator(np.random.SFC64(seed)) for seed in seeds]
        self._places, self._phases, self._silences, self._shadows, self._noise, building, oscillator = randoms
        self._sites = build_sites(scenario, building, oscillator)
        self._geometry = self._sites[-1].geometry
        turns = self._geometry.band.numbers / scenario.radio.subcarriers
        self._synthesisers = [Synthesiser(site.geometry, site.radio.responses(turns)) for site in self._sites]
        self._timeline = Timeline(scenario) if scenario.receiver.framing == "search" else None
        self._next_seq = self._timeline.first_frame if self._timeline else 0
        radio = scenario.radio
        self._period_s = scenario.frame_samples / radio.sample_rate_hz if self._timeline else 1 / radio.frame_rate_hz
        self._offset_s = np.array([user.time_offset_s for user in scenario.users])
        self._path_values = self._check_paths()

    def batches(self, frames: int | None = None, most_at_once: int = 2**16) -> Iterator[Batch]:
        """Frames up to number `frames`, or without end."""
        values = max(self._path_values, self.scenario.frame_samples * len(self.scenario.waveguides))
        size = max(1, min(most_at_once, BATCH_VALUES // values))
        while frames is None or self._next_seq < frames:
            end = self._next_seq + max(size, MOTION_FRAMES)
            seq = np.arange(self._next_seq, end if frames is None else min(end, frames))
            self._next_seq += len(seq)
            motion = positions_m(self.scenario, seq * self._period_s, self._places)
            faulty = is_faulty(self.scenario, seq * self._period_s)
            cuts = {*range(0, len(seq), size), *(np.flatnonzero(np.diff(faulty)) + 1).tolist(), len(seq)}
            for first, end in itertools.pairwise(sorted(cuts)):
                self._site, self._synthesiser = self._sites[int(faulty[first])], self._synthesisers[int(faulty[first])]
                yield self._batch(*(values[first:end] for values in (seq, *motion)))

    def bounds(self, batch: Batch, scenario: Scenario | None = None) -> Bounds:
        """For the direct paths, as if there were no echoes, and the radio had no fault."""
        noise_power = amplitude(self.scenario.simulation.noise_dbm) ** 2
        return cramer_rao(Geometry(scenario or self.scenario), batch.position_m, batch.paths.gain[:, :, 0], noise_power)

    def channel(self, batch: Batch) -> Array:
        """(frames, users, waveguides, subcarriers), echoes included, in √mW."""
        return np.asarray(waveform.channel(self._geometry, batch.paths).sum(axis=2))

    def turn_at_middle(self) -> Array:
        """Each user's carrier at the middle of the symbols, where the receiver states a channel.

        It is NaN for a searched frame, which has no time origin to compare at.
        """
        scenario, radio = self.scenario, self.scenario.radio
        if self._timeline:
            return np.full(len(scenario.users), np.nan)
        middle_s = (scenario.pilot_samples + radio.cyclic_prefix - 1) / 2 / radio.sample_rate_hz
        return np.exp([2j * np.pi * user.frequency_offset_hz * middle_s for user in scenario.users])

    def _check_paths(self) -> int:
        """Refuses what would need a huge allocation. Returns paths × subcarriers in one frame."""
        scenario, radio = self.scenario, self.scenario.radio
        corners_m = [(x, y) for x in scenario.area.x_m for y in scenario.area.y_m]
        for number, user in enumerate(scenario.users, 1):
            spots_m = np.array([user.position_m] if user.position_m else user.waypoints_m or corners_m)
            extremes_m = spots_m[[*spots_m.argmin(axis=0), *spots_m.argmax(axis=0)]]
            delay_s = trace_paths(self._geometry, extremes_m).delay_s + user.time_offset_s
            if (longest := np.abs(delay_s).max() * radio.sample_rate_hz) > MOST_DELAY_SYMBOLS * radio.symbol_samples:
                raise BadInput(
                    f"{scenario.name}: user[{number}]: a path of {longest:.0f} samples is too long to simulate; "
                    "check its place, its time_offset_s and the room"
                )
        if (values := delay_s[0].size * len(scenario.users) * radio.subcarriers) > MOST_PATH_VALUES:
            raise BadInput(f"{scenario.name}: simulation.room.bounces: too many paths to simulate; lower it")
        return int(values)

    def _batch(self, seq: Array, position_m: Array, bob_m: Array) -> Batch:
        scenario, radio = self.scenario, self.scenario.radio
        sending = ~choose(self._silences, position_m.shape[:2], scenario.simulation.silent_users) & (
            self._site.sends > 0
        )
        paths = self._paths(seq * self._period_s, position_m, bob_m, sending)
        delay = paths.delay_s * radio.sample_rate_hz
        if self._timeline:
            samples = self._unframed(self._timeline, seq, delay, paths.gain)
        else:
            first, signals = self._synthesiser.frames(delay, paths.gain)
            signals = signals[..., -first : scenario.frame_samples - first]
            samples = list(digitise(scenario, self._site.radio, signals, scenario.frame_samples, self._noise))
        return Batch(seq, samples, position_m, sending, paths)

    def _paths(self, time_s: Array, position_m: Array, bob_m: Array, sending: Array) -> Paths:
        settings = self.scenario.simulation
        delay_s, gain = self._site.paths(time_s[:, None], np.arange(len(self.scenario.users)), position_m, bob_m)
        sent = sending * [amplitude(settings.tx_power_dbm + user.power_db) for user in self.scenario.users]
        if settings.random_phase:
            sent = sent * np.exp(2j * np.pi * self._phases.random(sending.shape))
        gain = gain * sent[..., None, None]
        direct = gain[:, :, 0]
        direct *= amplitude(-settings.shadow_db) ** shadow_depths(settings, time_s, direct.shape[1:], self._shadows)
        return Paths(delay_s + self._offset_s[:, None, None], gain)

    def _unframed(self, timeline: Timeline, seq: Array, delay: Array, gain: Array) -> list[Array]:
        earliest_s = self._offset_s.min() + min(site.geometry.guide_delay_s.min() for site in self._sites)
        earliest_s += min(0, *(user.fault.late_s for user in self.scenario.users))
        lead = math.ceil(max(0, -earliest_s) * self.scenario.radio.sample_rate_hz)
        first, signals = self._synthesiser.frames(delay + (timeline.start(seq) % 1)[:, None, None, None], gain)
        pieces = [
            timeline.append(number, first, signal, lead) for number, signal in zip(seq.tolist(), signals, strict=True)
        ]
        return [digitise(self.scenario, self._site.radio, piece, piece.shape[1], self._noise) for piece in pieces]
