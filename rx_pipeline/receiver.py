"""One frame's way from samples to positions and channels. Read this file first.

    demod ▶ EP ▶ delays (BP-VI | OMP) ▶ locate ▶ refine together ▶ echoes ▶ clocks ▶ track
            ▲───────── denoised channels ────────┘

Each stage is a kernel that works in place on one `Frame`. A stage that the scenario does not need is
neither compiled nor called.
"""

import math
from collections.abc import Callable, Sequence
from time import perf_counter_ns
from typing import TypeVar

import numpy as np
from numpy.typing import ArrayLike

from rx_pipeline.errors import Rejected
from rx_pipeline.estimate import Estimate
from rx_pipeline.jit.compile import bind
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.stages import bpvi, clocks, demod, echoes, ep, frequency, joint, locate, omp, screen, track
from rx_pipeline.stages.fit import make_fit
from rx_pipeline.stages.search import make_grid
from rx_pipeline.stages.site import make_site
from rx_pipeline.stages.state import ABSENT, make_frame
from rx_pipeline.stages.summary import make_summary, summarise
from rx_pipeline.workers import Workers

MOST_PASSES = 20
Call = Callable[[], object]
Result = TypeVar("Result")


class Receiver:
    """Locates a scenario's users, frame by frame. Use it from one thread at a time.

    `threads` is how many share the users; by default, as many as the site is large enough to gain from.
    `most_passes` limits EP's iterations.
    """

    def __init__(
        self, scenario: Scenario, threads: int | None = None, most_passes: int = MOST_PASSES
    ) -> None:
        self.scenario = scenario
        self._geometry = Geometry(scenario)
        self._demod = demod.make_demod(self._geometry)
        site = make_site(self._geometry, self._demod.noise_dimensions)
        self.frame = frame = make_frame(site, waveform.pilot_matrix(scenario))
        self._workers = Workers(site, len(scenario.users), threads)
        self._tracks = track.make_tracks(len(scenario.users))
        self._summary = make_summary(frame, scenario.radio.sample_rate_hz)
        self._time_s = 0.0

        self._screen = bind(screen.screen, screen.as_bits(self._demod.samples))
        self._demodulate: list[Call] = [bind(demod.demodulate, self._demod, frame)]
        if scenario.receiver.clock == "free":
            carriers = frequency.make_carriers(scenario)
            self._demodulate.insert(0, bind(frequency.estimate_carriers, carriers, self._demod, frame))
        messages = ep.make_ep(frame)
        self._most_passes = most_passes if messages.coupled and not scenario.receiver.echoes else 1
        self._first_message = bind(ep.first_message, messages, frame)
        self._next_message = bind(ep.next_message, messages, frame)
        self._bind_delays()
        self._finish: list[tuple[str, Call]] = []
        self._bind_localizer(messages)
        self._bind_finish()
        names = ["demod", "ep", "delays", "locate", *["joint"] * self._joint, *dict(self._finish), "track"]
        self.stages = dict.fromkeys(names, 0.0)

    def process(self, samples: ArrayLike, time_s: float | None = None) -> Estimate:
        """Solves one frame of complex samples, (waveguides, samples), with or without its idle gap.

        `time_s` is the frame's time, for the tracks: by default, one frame period after the last.
        Raises `BadInput` for samples of another shape, or that are not finite, or all zero.
        """
        self.solve(samples)
        return self.conclude(time_s)

    def solve(self, samples: ArrayLike) -> None:
        """The first half of `process`. It leaves the tracks alone, so a frame search may try any samples."""
        self._lap_ns, self._stage_us = perf_counter_ns(), self.stages.copy()
        self._clipped = self._load(samples)
        for call in self._demodulate:
            self._run("demod", call)
        self._iterate()
        for stage, call in self._finish:
            self._run(stage, call)

    def conclude(self, time_s: float | None) -> Estimate:
        """The second half of `process`."""
        if time_s is None:
            time_s = self._time_s + 1 / self.scenario.radio.frame_rate_hz
        self._tracks.elapsed_s[0], self._time_s = time_s - self._time_s, time_s
        self._follow()
        self._summarise()
        arrays = self._run("track", self._copy_arrays)
        return Estimate(self.scenario, *arrays, self.frame.noise_var.item(), self._clipped, self._stage_us)

    def _iterate(self) -> None:
        """EP's loop around the delay stage and the localizer."""
        run = self._run
        run("ep", self._first_message)
        run("delays", self._estimate_delays)
        if self._joint:  # most frames end here, after one fit for all users
            run("locate", self._locate_for_joint)
            if run("joint", self._refine_together):
                return
        run("locate", self._locate)
        for _ in range(1, self._most_passes):
            if not run("ep", self._next_message):
                break
            run("delays", self._estimate_delays)
            run("locate", self._locate)
            if self._joint and run("joint", self._refine_together):
                return
        if self._joint:
            run("joint", self._settle_together)

    def _run(self, stage: str, call: Callable[[], Result]) -> Result:
        """Makes the call, and charges the stage with all the time since the last one ended."""
        result = call()
        last_ns, self._lap_ns = self._lap_ns, perf_counter_ns()
        self._stage_us[stage] += (self._lap_ns - last_ns) / 1000
        return result

    def reset(self) -> None:
        """Forgets earlier frames: the tracks, and where each search starts."""
        self.frame.fixes.status[:] = ABSENT
        self.frame.fixes.pose[:] = 0
        self._tracks.alive[:] = False

    def _load(self, samples: ArrayLike) -> int:
        samples, buffer = np.asarray(samples), self._demod.samples
        if samples.shape != buffer.shape:
            if samples.shape != (len(buffer), self.scenario.frame_samples):
                raise Rejected("shape", f"a frame has the shape {buffer.shape}, not {samples.shape}")
            samples = samples[:, : buffer.shape[1]]
        if samples.dtype == np.complex64:
            buffer[...] = samples
        elif samples.dtype.kind == "c":
            with np.errstate(over="ignore", invalid="ignore"):  # the screen names the cause
                buffer[...] = samples
        else:
            raise Rejected("dtype", f"the samples must be complex, not {samples.dtype}")
        if (verdict := self._screen()) < 0:
            raise screen.rejection(verdict)
        return verdict

    def _copy_arrays(self) -> tuple[Array, Array, Array, Array]:
        summary = self._summary
        return summary.table.copy(), summary.channel.copy(), summary.delay_s.copy(), summary.gain.copy()

    def _bind_delays(self) -> None:
        settings, frame, calls = self.scenario.receiver, self.frame, []
        for share in self._workers.shares:
            if settings.delays == "omp":
                atoms = omp.make_omp(frame.site, self.scenario.radio.cyclic_prefix, settings.omp_atoms)
                calls.append(bind(omp.estimate_delays, atoms, frame, *share))
            else:
                calls.append(
                    bind(bpvi.estimate_delays, bpvi.make_bpvi(frame.site, settings.refine), frame, *share)
                )
        self._estimate_delays = self._workers.together(calls)

    def _bind_localizer(self, messages: ep.Ep) -> None:
        settings, frame, workers = self.scenario.receiver, self.frame, self._workers
        grid = make_grid(self._geometry, frame.site)

        def each(function: Callable[..., None], works: Sequence[Struct], *flags: bool) -> Call:
            shares = zip(works, workers.shares, strict=True)
            return workers.together([bind(function, work, frame, *share, *flags) for work, share in shares])

        refined = settings.refine and not settings.echoes  # the echo model is a refinement of its own
        locators = [locate.make_locator(frame, grid, settings) for _ in workers.shares]
        self._locate = each(locate.locate, locators, False) if refined else each(locate.locate_by_delays, locators)
        self._joint = bool(refined and messages.coupled)
        if self._joint:
            fit = make_fit(frame.site, frame.least_squares, len(self.scenario.users))
            self._locate_for_joint = each(locate.locate, locators, True)
            self._refine_together = bind(joint.refine_together, fit, frame, False)
            self._settle_together = bind(joint.refine_together, fit, frame, True)
        if settings.echoes:
            works = [echoes.make_echoes(self._geometry, frame, grid) for _ in workers.shares]
            self._finish.append(("echoes", each(echoes.locate_in_echoes, works)))

    def _bind_finish(self) -> None:
        scenario, frame = self.scenario, self.frame
        if scenario.receiver.clock == "free":
            turn = math.tau * waveform.frequency_range_hz(scenario) / scenario.radio.sample_rate_hz
            self._finish.append(("locate", bind(clocks.flag_clocks, frame, turn)))
        elif scenario.fits_time_offset:
            self._finish.append(("locate", bind(clocks.share_clock, frame)))
        self._follow = bind(track.follow, self._tracks, frame)
        self._summarise = bind(summarise, self._summary, frame, self._tracks)
