"""One frame's way from samples to a sounding of each user, and through the back end.

    demod ▶ ep ▶ the back end's delays and locate ▶ joint ▶ clocks
            ▲────────── denoised channels ───────┘

EP's loop and the joint fit are needed only in the open, where the pilots overlap.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rx_pipeline.back_end import BackEnd
from rx_pipeline.errors import Rejected
from rx_pipeline.estimate import Estimate
from rx_pipeline.front.frames import ep, screen
from rx_pipeline.front.frames.carriers import Carriers, estimate_carriers
from rx_pipeline.front.frames.clocks import flag_clocks, share_clock
from rx_pipeline.front.frames.demodulator import Demod, balance_iq, demodulate
from rx_pipeline.front.frames.images import Images, watch_images
from rx_pipeline.front.frames.joint import Joint, refine_together
from rx_pipeline.front.frames.spill import drop_spill
from rx_pipeline.front.interference import Interference, learn_cover
from rx_pipeline.front.levels import Levels, learn_levels
from rx_pipeline.jit.compile import bind, compiled_together, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.threads import usable_cores
from rx_pipeline.model import waveform
from rx_pipeline.model.band import scenario_band
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.model.grouping import Grouping
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.output.stopwatch import Stopwatch
from rx_pipeline.paths import TIME
from rx_pipeline.sounding import ABSENT, CLOCK, OK, Soundings, take_as_measured

MOST_PASSES = 20
WORK_PER_THREAD = 2**16  # users × antennas × subcarriers; with less, waking a thread costs what it saves


class Reading(NamedTuple):
    """How well some samples pass for a frame: what a frame search needs to know of them."""

    good: int  # users whose paths explain their channels
    snr: float
    present: int
    noise_var: float
    offset: float  # samples by which the frame began later


def frame_grouping(scenario: Scenario, most_size: float = math.inf) -> Grouping:
    offset_range = min(math.ceil(scenario.radio.cyclic_prefix / 4), 8) if scenario.fits_time_offset else 0
    band, edge = scenario_band(scenario), scenario.receiver.edge_subcarriers
    inner = np.abs(band.numbers + 0.5) < len(band.numbers) / 2 - edge
    return Grouping(
        Geometry(scenario, band._replace(occupied=band.occupied & inner)), offset_range, most_size=most_size
    )


class FrameSolver:
    @compiled_together()
    def __init__(
        self, scenario: Scenario, grouping: Grouping, threads: int | None = 1, most_passes: int = MOST_PASSES
    ) -> None:
        settings, users, geometry = scenario.receiver, len(scenario.users), Geometry(scenario)
        self.scenario, self.demod = scenario, Demod(geometry, grouping)
        demod, coupled = self.demod, self.demod.coupling.noise_gain > ep.COUPLING
        self._later_passes = most_passes - 1 if coupled and not settings.echoes else 0
        self._jointly = coupled and settings.refine and not settings.echoes
        optional = ["joint"] * bool(self._jointly) + ["echoes"] * settings.echoes
        self.stopwatch = Stopwatch(["demod", "ep", "delays", "locate", *optional, "watch", "track"])
        if threads is None:
            work = users * len(geometry.antenna_m) * len(grouping.small.occupied)
            threads = min(usable_cores(), work // WORK_PER_THREAD)
        self.back = BackEnd(scenario, grouping, demod.noise_dimensions, self.stopwatch, max(min(threads, users), 1))
        self.back.latest.end_user = users
        self.images = Images(self.back.watcher.findings.image)
        self._interference = Interference(self.back.setup, demod.spare_values, self.back.watcher.findings.covered)
        self._carriers = Carriers(scenario) if settings.clock == "free" else None
        self._bind_kernels(coupled=coupled)
        self._sample_bytes = demod.samples.data.cast("B")
        self._period_s = 1 / scenario.radio.frame_rate_hz
        self._time_s, self._clipped = -self._period_s, 0
        self._to_small = grouping.small.width_hz / grouping.fine.width_hz  # the back end's samples in one of ours

    def process(self, samples: ArrayLike, time_s: float | None = None) -> Estimate:
        self._take(samples)
        self._demodulate_frame()
        self._locate_users()
        return self.conclude(time_s)

    def process_bytes(self, pilots: bytes, time_s: float) -> Estimate:
        """For complex64 without the gap. After a sleep, NumPy's code is cold, and would cost a tenth of the frame."""
        self.stopwatch.start()
        self._sample_bytes[:] = pilots
        self._demodulate_frame()
        self._locate_users()
        return self.conclude(time_s)

    def try_frame(self, samples: ArrayLike, most_noise_var: float = math.inf) -> Reading:
        """The first half of `process`. It leaves the tracks alone, so a frame search may try any samples."""
        latest = self.back.latest
        self._take(samples)
        self._demodulate_frame()
        if latest.noise_var > most_noise_var:
            return Reading(good=0, snr=0.0, present=0, noise_var=latest.noise_var, offset=0.0)
        self._locate_users()
        users = list(zip(latest.fixes.status.tolist(), latest.fixes.pose[:, TIME].tolist(), strict=True))
        heard = [offset for status, offset in users if status != ABSENT]
        good = [offset for status, offset in users if status == OK]
        # A clock out of range steers only if no other does: then it is the start that is wrong.
        steering = good or [offset for status, offset in users if status == CLOCK] or [0.0]
        snr, offset = sum(latest.power.tolist()) / latest.noise_var, sum(steering) / len(steering) / self._to_small
        return Reading(len(good), snr, len(heard), latest.noise_var, offset)

    def conclude(self, time_s: float | None) -> Estimate:
        """The second half of `process`."""
        self._time_s = self._time_s + self._period_s if time_s is None else time_s
        self._learn()
        self.back.keep(self._time_s)
        return self.back.report(self._clipped)

    def expect_slip(self, slip: float) -> None:
        """The next samples are cut this many later."""
        self.back.expect_jump(slice(None), -slip * self._to_small)

    def forget_conditions(self) -> None:
        guides = len(self.scenario.waveguides)
        self.back.forget_conditions()
        self.demod.levels.take_over(Levels(guides, self.demod.noise_dimensions // guides))
        self.images.take_over(Images(np.zeros(guides, complex)))
        self._interference.take_over(Interference(self.back.setup, self.demod.spare_values, self._interference.covered))
        if self._carriers:
            self._carriers.usual_precision[:] = self._carriers.turn[:] = 0

    def fitted(self, samples: Array) -> Array:
        """The kernels check no index, so nothing of another shape may pass."""
        guides, length = shape = self.demod.samples.shape
        if samples.shape != shape:
            if samples.shape != (guides, self.scenario.frame_samples):
                raise Rejected("shape", f"a frame has the shape {shape}, not {samples.shape}")
            samples = samples[:, :length]
        if samples.dtype is self.demod.samples.dtype:
            return samples
        if samples.dtype.kind != "c":
            raise Rejected("dtype", f"the samples must be complex, not {samples.dtype}")
        with np.errstate(over="ignore", invalid="ignore"):  # the screen names the cause
            return samples.astype(np.complex64)

    def _take(self, samples: ArrayLike) -> None:
        self.stopwatch.start()
        self.demod.samples[...] = self.fitted(np.asarray(samples))

    def _demodulate_frame(self) -> None:
        self._clipped = self._screen()
        if self._clipped < 0:
            raise screen.rejection(self._clipped)
        if self._balance_iq:
            self._balance_iq()
        if not self._carriers:
            self._demodulate()
            return
        # The offsets are found with the waveguides weighted by their noise, which only demodulation measures.
        for _ in range(2):
            self._estimate_carriers()
            levels_changed = self._demodulate()
            if not levels_changed:
                break

    def _locate_users(self) -> None:
        self._first_message()
        self._propagate_expectations()
        if self._drop_spill:
            self._drop_spill()
        if self._check_clocks:
            self._check_clocks()

    def _propagate_expectations(self) -> None:
        """Each pass's denoised channels sharpen the users' messages for the next."""
        back = self.back
        back.estimate_delays()
        if self._jointly:  # most frames end here, without each user's own refinement
            back.fit_doubtful_poses()
            if self._explain_jointly():
                return
        back.fit_poses()
        for _ in range(self._later_passes):
            message_changed = self._next_message()
            if not message_changed:
                break
            back.locate()
            if self._jointly and self._explain_jointly():
                return
        if self._jointly:
            self._settle_jointly()

    def _bind_kernels(self, *, coupled: bool) -> None:
        demod, latest, timed = self.demod, self.back.latest, self.stopwatch.timed
        self._screen = bind(screen.screen, screen.Bits(demod.samples))
        self._balance_iq = bind(balance_iq, demod) if demod.image.any() else None
        self._demodulate = timed("demod", bind(demodulate, demod, self._interference, latest))
        self._drop_spill = bind(drop_spill, latest, demod.free_clocks) if self.scenario.receiver.echoes else None
        self._learn = bind(_learn_radio, self.images, self._interference, demod, latest)
        self._first_message, self._check_clocks = timed("ep", bind(take_as_measured, latest)), None
        if coupled:
            messages = ep.Ep(latest.setup, demod.coupling)
            self._first_message = timed("ep", bind(ep.first_message, messages, latest))
        if self._later_passes > 0:
            self._next_message = timed("ep", bind(ep.next_message, messages, latest))
        if self._jointly:
            joint = Joint(latest, demod.coupling, self.back.grid, self.back.watcher.findings.alone)
            self._explain_jointly, self._settle_jointly = (
                timed("joint", bind(refine_together, joint, latest, last_chance)) for last_chance in (False, True)
            )
        if self._carriers:
            self._estimate_carriers = bind(estimate_carriers, self._carriers, demod, latest)
            self._check_clocks = timed("locate", bind(flag_clocks, latest, waveform.frequency_range_hz(self.scenario)))
        elif self.scenario.fits_time_offset:
            self._check_clocks = timed("locate", bind(share_clock, latest))


@kernel
def _learn_radio(images: Images, interference: Interference, demod: Demod, latest: Soundings) -> None:
    learn_cover(interference, latest.setup)
    learn_levels(demod.levels, latest)
    watch_images(images, demod)
