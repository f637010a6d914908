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
from rx_pipeline.stages import ep
from rx_pipeline.stages.delays import bpvi, omp
from rx_pipeline.stages.demod.carriers import estimate_carriers, make_carriers
from rx_pipeline.stages.demod.demodulator import Demod, demodulate
from rx_pipeline.stages.echoes.localizer import locate_in_echoes, make_echoes
from rx_pipeline.stages.frame import Frame
from rx_pipeline.stages.locate.clocks import flag_clocks, share_clock
from rx_pipeline.stages.locate.joint import make_joint, refine_together
from rx_pipeline.stages.locate.localizer import locate, locate_by_delays, make_locator
from rx_pipeline.stages.locate.search import make_grid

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

    def solve(self) -> None:
        """From the demodulator's samples to `frame.fixes`."""
        run = self.stopwatch.run
        if self._free_clocks:
            run("demod", self._estimate_carriers)
        run("demod", self._demodulate)
        self._propagate_expectations()
        if self._echoes:
            run("echoes", self._locate_in_echoes)
        if self._fits_time_offset:
            run("locate", self._check_clocks)

    def _propagate_expectations(self) -> None:
        """EP: each pass's denoised channels sharpen the users' messages for the next."""
        run = self.stopwatch.run
        run("ep", self._first_message)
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

    def __init__(self, geometry: Geometry, demod: Demod, frame: Frame, threads: int | None, most_passes: int) -> None:
        scenario, setup, users = geometry.scenario, frame.setup, len(geometry.scenario.users)
        settings, grid, messages = scenario.receiver, make_grid(geometry, setup), ep.make_ep(frame)
        if threads is None:
            threads = min(usable_cores(), users * setup.antennas * setup.subcarriers // WORK_PER_THREAD)
        workers = Workers(users, threads)

        def for_each_thread(make: Callable[..., Struct], *arguments: object) -> list[Struct]:
            return [make(*arguments) for _ in workers.shares]

        def threaded(kernel: Callable[..., None], works: list[Struct], **flags: Any) -> Callable[[], None]:
            shares = zip(works, workers.shares, strict=True)
            return workers.together([bind(kernel, work, frame, *share, **flags) for work, share in shares])

        self._free_clocks, self._echoes = settings.clock == "free", settings.echoes
        self._fits_time_offset = scenario.fits_time_offset
        refined = settings.refine and not settings.echoes  # the echo model is a refinement of its own
        self._jointly = refined and messages.coupled
        self._later_passes = most_passes - 1 if messages.coupled and not settings.echoes else 0
        optional = {"joint": self._jointly, "echoes": self._echoes}
        self.stopwatch = Stopwatch(["demod", "ep", "delays", "locate", *filter(optional.get, optional), "track"])

        self._demodulate = bind(demodulate, demod, frame)
        self._first_message = bind(ep.first_message, messages, frame)
        if self._later_passes > 0:
            self._next_message = bind(ep.next_message, messages, frame)
        if settings.delays == "omp":
            pursuits = for_each_thread(omp.make_omp, setup, scenario.radio.cyclic_prefix, settings.omp_atoms)
            self._estimate_delays = threaded(omp.estimate_delays, pursuits)
        else:
            self._estimate_delays = threaded(
                bpvi.estimate_delays, for_each_thread(bpvi.make_bpvi, setup, settings.refine)
            )
        locators = for_each_thread(make_locator, frame, grid, settings)
        self._locate = (
            threaded(locate, locators, doubtful_only=False) if refined else threaded(locate_by_delays, locators)
        )
        if self._jointly:
            joint = make_joint(frame, grid)
            self._locate_doubtful = threaded(locate, locators, doubtful_only=True)
            self._explain_jointly = bind(refine_together, joint, frame, last_chance=False)
            self._settle_jointly = bind(refine_together, joint, frame, last_chance=True)
        if self._echoes:
            self._locate_in_echoes = threaded(locate_in_echoes, for_each_thread(make_echoes, geometry, frame, grid))
        if self._free_clocks:
            self._estimate_carriers = bind(estimate_carriers, make_carriers(scenario), demod, frame)
            turn = math.tau * waveform.frequency_range_hz(scenario) / scenario.radio.sample_rate_hz
            self._check_clocks = bind(flag_clocks, frame, frequency_range=turn)
        elif self._fits_time_offset:
            self._check_clocks = bind(share_clock, frame)
