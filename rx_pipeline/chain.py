"""The order of the stages: `Chain.solve`. Only the kernels that a scenario needs are compiled and called."""

import math
from collections.abc import Callable
from time import perf_counter_ns
from typing import Any, TypeVar

from rx_pipeline.jit.compile import bind
from rx_pipeline.jit.struct import Struct
from rx_pipeline.jit.threads import Workers, usable_cores
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.stages import ep
from rx_pipeline.stages.delays import bpvi, omp
from rx_pipeline.stages.demod.carriers import estimate_carriers, make_carriers
from rx_pipeline.stages.demod.demodulator import Demod, balance_iq, demodulate
from rx_pipeline.stages.demod.levels import make_levels
from rx_pipeline.stages.echoes.localizer import locate_in_echoes, make_echoes
from rx_pipeline.stages.echoes.modes import make_modes
from rx_pipeline.stages.echoes.room import make_room
from rx_pipeline.stages.frame import ABSENT, Frame
from rx_pipeline.stages.locate.clocks import flag_clocks, share_clock
from rx_pipeline.stages.locate.joint import make_joint, refine_together
from rx_pipeline.stages.locate.localizer import locate, locate_by_delays, make_locator
from rx_pipeline.stages.locate.search import Grid, make_grid
from rx_pipeline.stages.track.paths import make_whiteners
from rx_pipeline.stages.track.tracker import NO_TRACK, make_tracker, track_in_echoes, track_in_the_open
from rx_pipeline.stages.watch.watcher import make_watcher, watch_in_echoes, watch_in_the_open

WORK_PER_THREAD = 2**16  # users × antennas × subcarriers; with less, waking a thread costs what it saves
Result = TypeVar("Result")


class Stopwatch:
    """Charges each stage with all the time since the stage before, so the stages add up to the whole."""

    def __init__(self, stages: list[str]) -> None:
        self.stages = stages
        self._zeros = dict.fromkeys(stages, 0.0)
        self.start()

    def start(self) -> None:
        self._lap_ns, self.stage_us = perf_counter_ns(), self._zeros.copy()

    def run(self, stage: str, step: Callable[[], Result]) -> Result:
        result, before_ns = step(), self._lap_ns
        self._lap_ns = now_ns = perf_counter_ns()
        self.stage_us[stage] += (now_ns - before_ns) / 1000
        return result


class Chain:
    """The kernels, each bound to its work arrays and to the frame that they all share."""

    def solve(self, most_noise_var: float) -> bool:
        """From the demodulator's samples to `frame.fixes`, unless they are too noisy. It changes no condition."""
        run = self.stopwatch.run
        if self._has_image:
            run("demod", self._balance_iq)
        run("demod", self._demodulate_free if self._free_clocks else self._demodulate)
        if most_noise_var < math.inf and self._frame.noise_var > most_noise_var:
            return False
        run("ep", self._first_message)
        if self._in_echoes:
            run("echoes", self._locate_in_echoes)
        else:
            self._propagate_expectations()
        if self._fits_time_offset:
            run("locate", self._check_clocks)
        return True

    def _propagate_expectations(self) -> None:
        """EP: each pass's denoised channels sharpen the users' messages for the next."""
        run = self.stopwatch.run
        run("delays", self._estimate_delays)
        if self._jointly:  # most frames end here, without each user's own refinement
            run("locate", self._locate_doubtful)
            if run("joint", self._explain_jointly):
                return
        run("locate", self._locate)
        for _ in range(self._later_passes):
            message_changed = run("ep", self._next_message)
            if not message_changed:
                break
            run("delays", self._estimate_delays)
            run("locate", self._locate)
            if self._jointly and run("joint", self._explain_jointly):
                return
        if self._jointly:
            run("joint", self._settle_jointly)

    def _demodulate_free(self) -> None:
        """The offsets are found with the waveguides weighted by their noise, which only demodulation measures."""
        for _ in range(2):
            self._estimate_carriers()
            levels_changed = self._demodulate()
            if not levels_changed:
                break

    def restart_searches(self) -> None:
        fixes = self._frame.fixes
        fixes.status[:], fixes.pose[:], fixes.cleared_frames[:] = ABSENT, 0, 0
        self.modes.take_over(make_modes(len(self._frame.power)))
        self.tracker.mode[:], self.tracker.by_delays.alive[:], self.tracker.locks.steps[:] = NO_TRACK, False, 0

    def forget_conditions(self) -> None:
        setup, users = self._frame.setup, len(self._frame.power)
        self.watcher.take_over(make_watcher(setup, users, in_echoes=self._in_echoes))
        self.tracker.by_phases.drifting = False
        self.room.take_over(make_room())
        self._demod.levels.take_over(make_levels(setup.guides, self._demod.noise_dimensions // setup.guides))
        self._frame.noise_level[:] = 1
        if self._free_clocks:
            self._carriers.usual_precision[:] = self._carriers.turn[:] = 0

    def __init__(self, geometry: Geometry, demod: Demod, frame: Frame, threads: int | None, most_passes: int) -> None:
        scenario, setup, users = geometry.scenario, frame.setup, len(geometry.scenario.users)
        if threads is None:
            threads = min(usable_cores(), users * setup.antennas * setup.subcarriers // WORK_PER_THREAD)
        self._demod, self._frame, self._workers, messages = demod, frame, Workers(users, threads), ep.make_ep(frame)
        self._free_clocks, self._in_echoes = scenario.receiver.clock == "free", scenario.receiver.echoes
        self._has_image, self._fits_time_offset = demod.image.any(), scenario.fits_time_offset
        self._jointly = scenario.receiver.refine and messages.coupled and not self._in_echoes
        self._later_passes = most_passes - 1 if messages.coupled else 0
        optional = {"joint": self._jointly, "echoes": self._in_echoes}
        self.stopwatch = Stopwatch(
            ["demod", "ep", "delays", "locate", *filter(optional.get, optional), "watch", "track"]
        )
        self.watcher = make_watcher(setup, users, in_echoes=self._in_echoes)
        self.tracker = make_tracker(setup, scenario)
        self.room, self.modes = make_room(), make_modes(users)

        self._bind_radio(scenario, demod)
        self._first_message = bind(ep.first_message, messages, frame)
        grid = make_grid(geometry, setup)
        if self._in_echoes:
            rooms = self._for_each_thread(make_echoes, geometry, setup, grid, self.room, self.modes)
            self._locate_in_echoes = self._threaded(locate_in_echoes, rooms)
            whiteners = make_whiteners(setup, users if self.tracker.uses_phase else 0)
            self.watch = bind(watch_in_echoes, self.watcher, rooms[0], demod, frame)
            self.track = bind(track_in_echoes, self.tracker, whiteners, rooms[0], self.watcher.findings, frame)
        else:
            self._bind_open(scenario, messages, grid)
            self.watch = bind(watch_in_the_open, self.watcher, demod, frame)
            self.track = bind(track_in_the_open, self.tracker, self.watcher.findings, frame)

    def _bind_radio(self, scenario: Scenario, demod: Demod) -> None:
        frame = self._frame
        self._demodulate = bind(demodulate, demod, frame)
        if self._has_image:
            self._balance_iq = bind(balance_iq, demod)
        if self._free_clocks:
            self._carriers = make_carriers(scenario)
            self._estimate_carriers = bind(estimate_carriers, self._carriers, demod, frame)
            turn = math.tau * waveform.frequency_range_hz(scenario) / scenario.radio.sample_rate_hz
            self._check_clocks = bind(flag_clocks, frame, frequency_range=turn)
        elif self._fits_time_offset:
            self._check_clocks = bind(share_clock, frame)

    def _bind_open(self, scenario: Scenario, messages: ep.Ep, grid: Grid) -> None:
        frame, settings = self._frame, scenario.receiver
        if self._later_passes > 0:
            self._next_message = bind(ep.next_message, messages, frame)
        if settings.delays == "omp":
            works = self._for_each_thread(omp.make_omp, frame.setup, scenario.radio.cyclic_prefix, settings.omp_atoms)
            self._estimate_delays = self._threaded(omp.estimate_delays, works)
        else:
            works = self._for_each_thread(bpvi.make_bpvi, frame.setup, settings.refine)
            self._estimate_delays = self._threaded(bpvi.estimate_delays, works)
        locators = self._for_each_thread(make_locator, frame, grid, settings)
        if settings.refine:
            self._locate = self._threaded(locate, locators, doubtful_only=False)
        else:
            self._locate = self._threaded(locate_by_delays, locators)
        if self._jointly:
            joint = make_joint(frame, grid)
            self._locate_doubtful = self._threaded(locate, locators, doubtful_only=True)
            self._explain_jointly = bind(refine_together, joint, frame, last_chance=False)
            self._settle_jointly = bind(refine_together, joint, frame, last_chance=True)

    def _for_each_thread(self, make: Callable[..., Struct], *arguments: object) -> list[Struct]:
        return [make(*arguments) for _ in self._workers.shares]

    def _threaded(self, kernel: Callable[..., None], works: list[Struct], **flags: Any) -> Callable[[], None]:
        shares = zip(works, self._workers.shares, strict=True)
        return self._workers.together([bind(kernel, work, self._frame, *share, **flags) for work, share in shares])
