"""One frame's way from samples to positions and channels. Read this file first.

    demod ▶ ep ▶ delays (BP-VI | OMP) ▶ locate ▶ joint ▶ echoes ▶ track
            ▲───────── denoised channels ──────┘

Each stage is a kernel that works in place on one `Frame`. `chain.py` picks those that the scenario
needs; the others are neither compiled nor called.
"""

from pathlib import Path
from time import perf_counter_ns

import numpy as np
from numpy.typing import ArrayLike

from rx_pipeline.chain import Step, build_chain
from rx_pipeline.errors import Rejected
from rx_pipeline.estimate import Estimate
from rx_pipeline.jit.compile import bind
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.threads import Workers
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.model.loading import load_scenario
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.stages.demod import screen
from rx_pipeline.stages.demod.demodulator import make_demod
from rx_pipeline.stages.frame import ABSENT, make_frame
from rx_pipeline.stages.setup import make_site
from rx_pipeline.stages.summary import make_summary, record_type, summarise
from rx_pipeline.stages.track.kalman import make_tracks

MOST_PASSES = 20


class Receiver:
    """Locates a scenario's users, frame by frame. Use it from one thread at a time.

    `threads` is how many share the users; by default, as many as the site is large enough to gain from.
    `most_passes` limits EP's iterations.
    """

    def __init__(
        self, scenario: Scenario | str | Path, threads: int | None = None, most_passes: int = MOST_PASSES
    ) -> None:
        if not isinstance(scenario, Scenario):
            scenario = load_scenario(scenario)
        geometry, users = Geometry(scenario), len(scenario.users)
        front = make_demod(geometry)
        site = make_site(geometry, front.noise_dimensions)
        self.scenario, self.frame = scenario, make_frame(site, waveform.pilot_matrix(scenario))
        self._chain = build_chain(geometry, front, self.frame, Workers(site, users, threads))
        self._later_passes = range(1, most_passes)
        self._samples, self._screen = front.samples, bind(screen.screen, screen.as_bits(front.samples))
        self._record_type = record_type(self.frame)
        self._record, self._tracks = bytearray(self._record_type.itemsize), make_tracks(users)
        summary = make_summary(self.frame, self._record, scenario.radio.sample_rate_hz)
        self._summarise = bind(summarise, summary, self.frame, self._tracks, later=(0.0,))
        self._time_s = 0.0
        self.stages = {stage: 0.0 for steps in self._chain for stage, _ in steps} | {"track": 0.0}

    def process(self, samples: ArrayLike, time_s: float | None = None) -> Estimate:
        """Solves one frame of complex samples, (waveguides, samples), with or without its idle gap.

        `time_s` is the frame's time, for the tracks: by default, one frame period after the last.
        Raises `BadInput` for samples of another shape, or that are not finite, or all zero.
        """
        self.solve(samples)
        return self.conclude(time_s)

    def solve(self, samples: ArrayLike) -> None:
        """The first half of `process`. It leaves the tracks alone, so a frame search may try any samples."""
        self._lap_ns, self._stage_us, chain = perf_counter_ns(), self.stages.copy(), self._chain
        self._samples[...] = self._fitted(np.asarray(samples))
        self._clipped = self._screen()
        if self._clipped < 0:
            raise screen.rejection(self._clipped)
        if not self._run(chain.first_pass):
            self._iterate()
        if chain.finish:
            self._run(chain.finish)

    def conclude(self, time_s: float | None) -> Estimate:
        """The second half of `process`."""
        if time_s is None:
            time_s = self._time_s + 1 / self.scenario.radio.frame_rate_hz
        self._summarise(time_s - self._time_s)
        self._time_s = time_s
        estimate = Estimate(self.scenario, bytes(self._record), self._record_type, self._clipped, self._stage_us)
        self._stage_us["track"] = (perf_counter_ns() - self._lap_ns) / 1000
        return estimate

    def reset(self) -> None:
        """Forgets earlier frames: the tracks, and where each search starts."""
        self.frame.fixes.status[:] = ABSENT
        self.frame.fixes.pose[:] = 0
        self._tracks.alive[:] = False

    def _iterate(self) -> None:
        """EP's loop: the denoised channels sharpen each user's message, until that changes no more."""
        chain = self._chain
        self._run(chain.thorough)
        for _ in self._later_passes:
            if not self._run(chain.feedback):
                break
            if self._run(chain.next_pass):
                return
        self._run(chain.last_resort)

    def _run(self, steps: list[Step]) -> object:
        """Charges each step's stage with all the time since the step before. Returns the last one's result."""
        result, last_ns, stage_us = None, self._lap_ns, self._stage_us
        for stage, call in steps:
            result = call()
            now_ns = perf_counter_ns()
            stage_us[stage] += (now_ns - last_ns) / 1000
            last_ns = now_ns
        self._lap_ns = last_ns
        return result

    def _fitted(self, samples: Array) -> Array:
        """The kernels check no index, so nothing of another shape may pass."""
        shape = self._samples.shape
        if samples.shape != shape:
            if samples.shape != (shape[0], self.scenario.frame_samples):
                raise Rejected("shape", f"a frame has the shape {shape}, not {samples.shape}")
            samples = samples[:, : shape[1]]
        if samples.dtype is self._samples.dtype:
            return samples
        if samples.dtype.kind != "c":
            raise Rejected("dtype", f"the samples must be complex, not {samples.dtype}")
        with np.errstate(over="ignore", invalid="ignore"):  # the screen names the cause
            return samples.astype(np.complex64)
