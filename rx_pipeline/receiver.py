"""One frame's way from samples to positions and channels. Read this file first, and then `order.py`.

    demod ▶ ep ▶ delays (BP-VI | OMP) ▶ locate ▶ joint ▶ watch ▶ track
            ▲───────── denoised channels ──────┘

In a room, `echoes` takes the place of all from `delays` to `joint`. Each stage is a kernel
that works in place on one `Frame`.
"""

import math
from functools import cached_property
from pathlib import Path
from time import perf_counter_ns
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rx_pipeline.batch import Batcher
from rx_pipeline.chain import Chain
from rx_pipeline.conditions import Finding, current_findings, guide_snr_db
from rx_pipeline.errors import BadInput, Rejected
from rx_pipeline.estimate import Estimate, Estimates
from rx_pipeline.jit.compile import bind
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.steps import run
from rx_pipeline.jit.threads import usable_cores
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.model.loading import load_scenario
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.order import TRACK, WATCH, demodulate_frame, locate_users
from rx_pipeline.stages.demod import screen
from rx_pipeline.stages.demod.demodulator import make_demod
from rx_pipeline.stages.frame import ABSENT, CLOCK, OK, make_frame
from rx_pipeline.stages.setup import TIME, make_setup
from rx_pipeline.stages.summary import make_summary, record_type, summarise

MOST_PASSES = 20
BATCH_US = 200_000  # compiled code does not hear Ctrl-C, so it gets about this much work at a time


class Reading(NamedTuple):
    """How well some samples pass for a frame: what a frame search needs to know of them."""

    good: int  # users whose paths explain their channels
    snr: float
    present: int
    noise_var: float
    offset: float  # samples by which the frame began later


class Receiver:
    """Locates a scenario's users, frame by frame. Use it from one thread at a time.

    `threads` is how many share the work. By default `process_many` uses all cores, and `process` only as many
    as the site is large enough to gain from.
    `most_passes` limits EP's iterations.
    """

    def __init__(
        self, scenario: Scenario | str | Path, threads: int | None = None, most_passes: int = MOST_PASSES
    ) -> None:
        self.scenario = scenario = load_scenario(scenario)
        geometry = Geometry(scenario)
        self._demod = demod = make_demod(geometry)
        setup = make_setup(geometry, demod.noise_dimensions)
        self._frame = frame = make_frame(setup, waveform.pilot_matrix(scenario))
        self._chain = Chain(geometry, demod, frame, threads, most_passes)
        self._steps, self._threads = self._chain.steps, threads
        self._samples, self._screen = demod.samples, bind(screen.screen, screen.as_bits(demod.samples))
        self._record_type = record_type(frame)
        self._record = bytearray(self._record_type.itemsize)
        self._summary = make_summary(frame, self._record, scenario.radio.sample_rate_hz)
        self._summarise = bind(summarise, self._summary, frame, self._chain.tracker)
        self._time_s, self._period_s = 0.0, 1 / scenario.radio.frame_rate_hz
        self._fits_time_offset = scenario.fits_time_offset
        self.stages = self._chain.stages
        self.offset_range = setup.offset_range  # samples by which a frame may start early or late
        self.chance_noise_ratio = setup.limits.noise_ratio  # two frames' noise estimates differ no more by chance

    def process(self, samples: ArrayLike, time_s: float | None = None) -> Estimate:
        """Solves one frame of complex samples, (waveguides, samples), with or without its idle gap.

        `time_s` is the frame's time, for the tracks: by default, one frame period after the last.
        Raises `BadInput` for samples of another shape, or that are not finite, or all zero.
        """
        self._solve(samples)
        return self.conclude(time_s)

    def process_many(self, frames: ArrayLike, time_s: ArrayLike | None = None) -> Estimates:
        """Solves (frames, waveguides, samples) on all cores, with the results of `process` in a loop.

        A frame that `process` would refuse raises `BadInput`, which names it.
        """
        frames, times_s = self._as_frames(frames, time_s)
        records, clipped = np.zeros(len(frames), self._record_type), np.zeros(len(frames), np.int64)
        elapsed_s, done = np.diff(times_s), 0
        try:
            while done < len(frames):
                # Each batch's first frame is timed, to see what is worth sharing and how many frames to take.
                first = self.process(frames[done], times_s[done + 1])
                records[done], clipped[done] = np.frombuffer(first.record, records.dtype)[0], first.clipped
                done += 1
                part = slice(done, done + math.ceil(BATCH_US / sum(first.stage_us.values())))
                with np.errstate(over="ignore", invalid="ignore"):  # the screen names the cause
                    samples = np.ascontiguousarray(frames[part, :, : self._samples.shape[1]], np.complex64)
                if len(samples):  # it stops before a bad frame, which `process` then refuses
                    done += self._batcher.solve(samples, elapsed_s[part], clipped[part], records[part], first.stage_us)
                    self._time_s = float(times_s[done])
        except Rejected as error:
            raise Rejected(error.reason, f"frame {done}: {error}") from None
        records.flags.writeable = False
        return Estimates(self.scenario, records, clipped)

    def try_frame(self, samples: ArrayLike, most_noise_var: float = math.inf) -> Reading:
        """The first half of `process`. It leaves the tracks alone, so a frame search may try any samples."""
        frame = self._frame
        if not self._solve(samples, most_noise_var):
            return Reading(good=0, snr=0.0, present=0, noise_var=frame.noise_var, offset=0.0)
        users = list(zip(frame.fixes.status.tolist(), frame.fixes.pose[:, TIME].tolist(), strict=True))
        heard = [offset for status, offset in users if status != ABSENT]
        good = [offset for status, offset in users if status == OK]
        # A clock out of range steers only if no other does: then it is the start that is wrong.
        steering = good or [offset for status, offset in users if status == CLOCK] or [0.0]
        snr = sum(frame.power.tolist()) / frame.noise_var
        return Reading(len(good), snr, len(heard), frame.noise_var, sum(steering) / len(steering))

    def expect_slip(self, slip: float) -> None:
        """The next samples are cut this many later, so a search should start from time offsets that much smaller."""
        self._chain.modes.pose[..., TIME] -= slip
        self._frame.fixes.pose[:, TIME] -= slip

    def conclude(self, time_s: float | None, slip: float = 0.0) -> Estimate:
        """The second half of `process`. `slip` is how many samples off the last frame's grid this one was cut."""
        if time_s is None:
            time_s = self._time_s + self._period_s
        self._frame.elapsed_s, self._time_s = time_s - self._time_s, time_s
        if self._fits_time_offset:
            self._frame.slip = slip
        steps = self._steps
        run(steps, WATCH)
        run(steps, TRACK)
        self._summarise()
        estimate = Estimate(self.scenario, bytes(self._record), self._record_type, self._clipped, steps.stage_us)
        steps.stage_us["track"] += (perf_counter_ns() - steps.lap_ns) / 1000
        return estimate

    def findings(self) -> list[Finding]:
        """What the last seconds' frames say is wrong with the site or the radio, the likeliest cause first."""
        return current_findings(self._chain.watcher)

    def waveguide_snr_db(self) -> list[float | None]:
        return guide_snr_db(self._chain.watcher)

    def reset(self, *, keep_conditions: bool = False) -> None:
        """Forgets earlier frames: the tracks, where each search starts, and the conditions that it has learnt."""
        self._chain.restart_searches()
        if not keep_conditions:
            self._chain.forget_conditions()

    def _solve(self, samples: ArrayLike, most_noise_var: float = math.inf) -> bool:
        self._steps.start_clock()
        self._samples[...] = self._fitted(np.asarray(samples))
        self._clipped = self._screen()
        if self._clipped < 0:
            raise screen.rejection(self._clipped)
        demodulate_frame(self._steps, self._chain.needs)
        if most_noise_var < math.inf and self._frame.noise_var > most_noise_var:
            return False
        locate_users(self._steps, self._chain.needs)
        return True

    @cached_property
    def _batcher(self) -> Batcher:
        threads = min(usable_cores(), self._threads or usable_cores(), max(len(self.scenario.users), 2))
        return Batcher(self._chain, self._summary, self._record, max(threads, 1))

    def _as_frames(self, frames: ArrayLike, time_s: ArrayLike | None) -> tuple[Array, Array]:
        """The frames as one array, and their times after that of the last frame solved."""
        try:
            frames = np.asarray(frames)
        except ValueError:
            raise Rejected("shape", "the frames differ in shape") from None
        if frames.shape == (0,):
            frames = np.zeros((0, *self._samples.shape), np.complex64)
        if frames.ndim != 3:
            raise Rejected("shape", f"frames have the shape (frames, waveguides, samples), not {frames.shape}")
        self._fitted(np.zeros(frames.shape[1:], frames.dtype))
        if time_s is None:
            return frames, np.cumsum(np.append(self._time_s, np.full(len(frames), self._period_s)))
        if np.shape(time_s) != (len(frames),) or not np.isfinite(time_s).all():
            raise BadInput(f"time_s must hold a finite time for each of the {len(frames)} frames")
        return frames, np.append(self._time_s, time_s)

    def _fitted(self, samples: Array) -> Array:
        """The kernels check no index, so nothing of another shape may pass."""
        guides, length = shape = self._samples.shape
        if samples.shape != shape:
            if samples.shape != (guides, self.scenario.frame_samples):
                raise Rejected("shape", f"a frame has the shape {shape}, not {samples.shape}")
            samples = samples[:, :length]
        if samples.dtype is self._samples.dtype:
            return samples
        if samples.dtype.kind != "c":
            raise Rejected("dtype", f"the samples must be complex, not {samples.dtype}")
        with np.errstate(over="ignore", invalid="ignore"):  # the screen names the cause
            return samples.astype(np.complex64)
