"""Binds each step of `order.py` to its kernel and work arrays. Only the kernels that a scenario needs are compiled."""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

from rx_pipeline import order
from rx_pipeline.jit.compile import bind
from rx_pipeline.jit.steps import Shared, Steps
from rx_pipeline.jit.struct import Struct
from rx_pipeline.jit.threads import usable_cores
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.stages import ep
from rx_pipeline.stages.delays import bpvi, omp
from rx_pipeline.stages.demod.carriers import estimate_carriers, make_carriers
from rx_pipeline.stages.demod.demodulator import Demod, balance_iq, demodulate, make_demod
from rx_pipeline.stages.demod.levels import make_levels
from rx_pipeline.stages.echoes.localizer import locate_in_echoes, make_echoes
from rx_pipeline.stages.echoes.modes import make_modes
from rx_pipeline.stages.echoes.room import Room, make_room
from rx_pipeline.stages.frame import ABSENT, Frame, make_frame
from rx_pipeline.stages.locate.clocks import ClockLimit, flag_clocks, share_clock
from rx_pipeline.stages.locate.joint import make_joint, refine_together
from rx_pipeline.stages.locate.localizer import locate, locate_by_delays, make_locator
from rx_pipeline.stages.locate.search import Grid, make_grid
from rx_pipeline.stages.track.paths import make_whiteners
from rx_pipeline.stages.track.tracker import NO_TRACK, make_tracker, track_in_echoes, track_in_the_open
from rx_pipeline.stages.watch.findings import Findings, make_findings
from rx_pipeline.stages.watch.watcher import make_watcher, watch_in_echoes, watch_in_the_open

WORK_PER_THREAD = 2**16  # users × antennas × subcarriers; with less, waking a thread costs what it saves


class Ends(NamedTuple):
    """What the first and the last steps work on. For one frame at a time, that is what all others work on."""

    ahead: Frame  # the demodulator's
    watched: Demod
    behind: Frame  # from here on, the tracker's
    findings: Findings
    room: Room


class Chain:
    """The steps, and the state that they keep from frame to frame."""

    def __init__(self, geometry: Geometry, demod: Demod, frame: Frame, threads: int | None, most_passes: int) -> None:
        scenario, setup, users = geometry.scenario, frame.setup, len(geometry.scenario.users)
        if threads is None:
            threads = min(usable_cores(), users * setup.antennas * setup.subcarriers // WORK_PER_THREAD)
        self._demod, self._frame, messages, settings = demod, frame, ep.make_ep(frame), scenario.receiver
        self.needs = needs = order.Needs(
            has_image=bool(demod.image.any()),
            free_clocks=settings.clock == "free",
            fits_time_offset=scenario.fits_time_offset,
            in_echoes=settings.echoes,
            jointly=bool(settings.refine and messages.coupled and not settings.echoes),
            later_passes=most_passes - 1 if messages.coupled else 0,
        )
        optional = {"joint": needs.jointly, "echoes": needs.in_echoes}
        self.stages = ["demod", "ep", "delays", "locate", *filter(optional.get, optional), "watch", "track"]
        self.steps = Steps(self.stages, users, threads)
        self.watcher = make_watcher(setup, users, in_echoes=needs.in_echoes)
        self.tracker = make_tracker(setup, scenario)
        self.room, self.modes = make_room(), make_modes(users)
        self.ends = Ends(frame, demod, frame, self.watcher.findings, self.room)
        self._geometry, self._grid = geometry, make_grid(geometry, setup)
        if needs.free_clocks:
            self._carriers = make_carriers(scenario)
        if needs.in_echoes:
            self._rooms = _for_each_thread(make_echoes, geometry, setup, self._grid, self.room, self.modes)
            self._whiteners = make_whiteners(setup, users if self.tracker.uses_phase else 0)
        self._add_locating(scenario, messages)
        self._add_ends(self.steps, self.ends)

    def make_ends_apart(self) -> Ends:
        setup, pilots = self._frame.setup, waveform.pilot_matrix(self._geometry.scenario)
        ahead, behind = make_frame(setup, pilots), make_frame(setup, pilots)
        return Ends(ahead, make_demod(self._geometry), behind, make_findings(setup, len(pilots)), make_room())

    def steps_with(self, ends: Ends) -> Steps:
        self._add_ends(steps := self.steps.copy(), ends)
        return steps

    def restart_searches(self) -> None:
        fixes = self._frame.fixes
        fixes.status[:], fixes.pose[:], fixes.cleared_frames[:] = ABSENT, 0, 0
        self.modes.take_over(make_modes(len(self._frame.power)))
        self.tracker.mode[:], self.tracker.by_delays.alive[:], self.tracker.locks.steps[:] = NO_TRACK, False, 0

    def forget_conditions(self) -> None:
        setup, users = self._frame.setup, len(self._frame.power)
        self.watcher.take_over(make_watcher(setup, users, in_echoes=self.needs.in_echoes))
        self.tracker.by_phases.drifting = False
        self.room.take_over(make_room())
        self._demod.levels.take_over(make_levels(setup.guides, self._demod.noise_dimensions // setup.guides))
        self._frame.noise_level[:] = 1
        if self.needs.free_clocks:
            self._carriers.usual_precision[:] = self._carriers.turn[:] = 0

    def _add_ends(self, steps: Steps, ends: Ends) -> None:
        add, demod, frame, watcher, tracker = steps.add, self._demod, self._frame, self.watcher, self.tracker
        add(order.DEMODULATE, "demod", bind(demodulate, demod, ends.ahead))
        if self.needs.has_image:
            add(order.BALANCE_IQ, "demod", bind(balance_iq, demod))
        if self.needs.free_clocks:
            add(order.ESTIMATE_CARRIERS, "demod", bind(estimate_carriers, self._carriers, demod, ends.ahead))
        if self.needs.in_echoes:
            echoes = self._rooms(0)
            add(order.WATCH, "watch", bind(watch_in_echoes, watcher, echoes, ends.watched, frame))
            if ends.room is not self.room:
                echoes = make_echoes(self._geometry, frame.setup, self._grid, ends.room, self.modes)
            track = bind(track_in_echoes, tracker, self._whiteners, echoes, ends.findings, ends.behind)
            add(order.TRACK, "track", track)
        else:
            add(order.WATCH, "watch", bind(watch_in_the_open, watcher, ends.watched, frame))
            add(order.TRACK, "track", bind(track_in_the_open, tracker, ends.findings, ends.behind))

    def _add_locating(self, scenario: Scenario, messages: ep.Ep) -> None:
        add, frame = self.steps.add, self._frame
        add(order.FIRST_MESSAGE, "ep", bind(ep.first_message, messages, frame))
        if self.needs.in_echoes:
            add(order.LOCATE_IN_ECHOES, "echoes", Shared(locate_in_echoes, self._rooms, frame, {}))
        else:
            self._add_open(scenario, messages, self._grid)
        if self.needs.free_clocks:
            limit = ClockLimit(math.tau * waveform.frequency_range_hz(scenario) / scenario.radio.sample_rate_hz)
            add(order.CHECK_CLOCKS, "locate", bind(flag_clocks, frame, limit))
        elif self.needs.fits_time_offset:
            add(order.CHECK_CLOCKS, "locate", bind(share_clock, frame))

    def _add_open(self, scenario: Scenario, messages: ep.Ep, grid: Grid) -> None:
        add, frame, settings = self.steps.add, self._frame, scenario.receiver
        if self.needs.later_passes > 0:
            add(order.NEXT_MESSAGE, "ep", bind(ep.next_message, messages, frame))
        if settings.delays == "omp":
            works = _for_each_thread(omp.make_omp, frame.setup, scenario.radio.cyclic_prefix, settings.omp_atoms)
            add(order.ESTIMATE_DELAYS, "delays", Shared(omp.estimate_delays, works, frame, {}))
        else:
            works = _for_each_thread(bpvi.make_bpvi, frame.setup, settings.refine)
            add(order.ESTIMATE_DELAYS, "delays", Shared(bpvi.estimate_delays, works, frame, {}))
        locators = _for_each_thread(make_locator, frame, grid, settings)
        if settings.refine:
            add(order.LOCATE, "locate", Shared(locate, locators, frame, {"doubtful_only": False}))
        else:
            add(order.LOCATE, "locate", Shared(locate_by_delays, locators, frame, {}))
        if self.needs.jointly:
            joint = make_joint(frame, grid)
            add(order.LOCATE_DOUBTFUL, "locate", Shared(locate, locators, frame, {"doubtful_only": True}))
            add(order.EXPLAIN_JOINTLY, "joint", bind(refine_together, joint, frame, last_chance=False))
            add(order.SETTLE_JOINTLY, "joint", bind(refine_together, joint, frame, last_chance=True))


def _for_each_thread(make: Callable[..., Struct], *arguments: object) -> Callable[[int], Struct]:
    """A thread's work arrays are made when it first needs them, and kept."""
    return cache(lambda _thread: make(*arguments))
