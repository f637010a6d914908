"""Soundings into fixes, findings and tracks. It knows no FFT size, pilot or frame.

    in the open:  delays (BP-VI | OMP) ▶ locate ─┬▶ strays ▶ watch ▶ track ▶ summary
    in a room:    echoes ────────────────────────┘

Each stage is a kernel that works in place on one `Soundings`. Only those that a scenario needs are compiled.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

import numpy as np

from rx_pipeline.errors import BadInput
from rx_pipeline.estimate import Estimate
from rx_pipeline.jit.compile import bind
from rx_pipeline.jit.struct import Struct
from rx_pipeline.jit.threads import together
from rx_pipeline.locate.delays import bpvi, omp
from rx_pipeline.locate.echoes.hypotheses import Hypotheses
from rx_pipeline.locate.echoes.localizer import Echoes, locate_in_echoes
from rx_pipeline.locate.echoes.room import Room
from rx_pipeline.locate.open.localizer import Locator, locate, locate_by_delays
from rx_pipeline.locate.search import Grid
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.model.grouping import Grouping
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.output.stopwatch import Stopwatch
from rx_pipeline.paths import TIME, Setup
from rx_pipeline.sounding import ABSENT, Soundings
from rx_pipeline.summary import Summary, record_type, summarise
from rx_pipeline.track.gains import Whiteners
from rx_pipeline.track.strays import Strays, find_strays
from rx_pipeline.track.tracker import NO_TRACK, Tracker, track_in_echoes, track_in_the_open
from rx_pipeline.watch.unknowns import Unknowns
from rx_pipeline.watch.watcher import Watcher, watch

Work = TypeVar("Work", bound=Struct)
MOST_ECHO_POINTS = 2048  # of the small grid: the echo model's time and memory grow with their square


class BackEnd:
    """A front end fills `latest`, calls `locate` as often as it likes, and may then `keep` and `report` the result."""

    def __init__(
        self, scenario: Scenario, grouping: Grouping, noise_dimensions: int, stopwatch: Stopwatch, threads: int = 1
    ) -> None:
        """`noise_dimensions` is how many complex values the front end measures the noise on."""
        users, self._in_echoes, points = len(scenario.users), scenario.receiver.echoes, len(grouping.small.occupied)
        if self._in_echoes and points > MOST_ECHO_POINTS:
            raise BadInput(
                f"{scenario.name}: receiver.echoes: at this bandwidth the site's delays need {points} subcarriers, and "
                f"the echo model takes {MOST_ECHO_POINTS}; use a narrower band, or leave fewer holes in it"
            )
        self.scenario, self.grouping, self._stopwatch, self._threads = scenario, grouping, stopwatch, threads
        self.geometry = geometry = Geometry(scenario, grouping.small)
        self.setup = setup = Setup(geometry, noise_dimensions, grouping.offset_range * scenario.fits_time_offset)
        self.latest = Soundings(setup, users, 1 / scenario.radio.frame_rate_hz)
        self.grid, self.room, self.hypotheses = Grid(geometry, setup), Room(users), Hypotheses(users)
        self.unknowns, self._tracker = Unknowns(geometry), Tracker(setup, geometry)
        self.watcher = self.new_watcher()
        self._pool = ThreadPoolExecutor(max(threads - 1, 1))  # starts no thread until it is used
        if self._in_echoes:
            self._bind_echoes()
        else:
            self._bind_open()
        strays = Strays(users, in_echoes=self._in_echoes)
        self._find_strays = bind(find_strays, strays, self._tracker, self.watcher.findings, self.latest, then=(0.0,))
        self._record_type = record_type(setup, users)
        summary = Summary(record := np.zeros(1, self._record_type), geometry.band.width_hz)
        self._summarise = bind(summarise, summary, self.latest, self._tracker)
        self._bytes, self._is_as_measured = record.view(np.uint8).data.tobytes, grouping.is_identity

    def locate(self) -> None:
        """From the fresh users' messages to their fixes. It changes no condition and no track."""
        self.estimate_delays()
        self.fit_poses()

    def keep(self, time_s: float) -> None:
        """Learns from the fresh users' fixes, and tracks them."""
        self._find_strays(time_s)
        self._watch()
        self._stopwatch.charge("watch")
        self._track()

    def report(self, clipped: int = 0) -> Estimate:
        """All that has been kept since the last report. No user may have been located twice in between."""
        stopwatch = self._stopwatch
        self._summarise()
        estimate = Estimate(self.scenario, self._bytes(), self._record_type, clipped, stopwatch.stage_us)
        if not self._is_as_measured:
            estimate.grouping = self.grouping
        stopwatch.charge("track")
        return estimate

    def expect_jump(self, users: int | slice, jump: float) -> None:
        """The next search starts from time offsets that are so many samples larger."""
        self.hypotheses.pose[users, :, TIME] += jump
        self.hypotheses.recent[users, TIME] += jump
        self.latest.fixes.pose[users, TIME] += jump

    def restart_searches(self) -> None:
        fixes, tracker, changes = self.latest.fixes, self._tracker, self.watcher.findings.changes
        fixes.status[:], fixes.pose[:], fixes.cleared_fixes[:], fixes.level[:] = ABSENT, 0, 0, 1
        self.latest.unreported[:], fixes.steady[:], fixes.kept_m[:] = False, False, np.inf
        self.hypotheses.take_over(Hypotheses(len(fixes.status)))
        tracker.mode[:], tracker.by_delays.alive[:], tracker.locks.steps[:] = NO_TRACK, False, 0
        tracker.walks[:], changes.trials[:], changes.support.before_s[:] = 0, 0, -np.inf

    def new_watcher(self) -> Watcher:
        return Watcher(self.latest, self.unknowns.log_response, in_echoes=self._in_echoes)

    def forget_conditions(self) -> None:
        self.watcher.take_over(self.new_watcher())
        self.room.take_over(Room(len(self.scenario.users)))
        self._tracker.by_phases.drifting = False
        self.latest.noise_level[:] = 1

    def _bind_open(self) -> None:
        setup, latest, settings = self.setup, self.latest, self.scenario.receiver
        if settings.delays == "omp":
            prefix = self.scenario.radio.cyclic_prefix if self.grouping.is_identity else 0  # the paper's grid
            window = (0, prefix) if prefix else (setup.earliest, setup.span)
            works: Sequence[Struct] = self._each_thread(omp.Omp, setup, *window, settings.omp_atoms)
            self.estimate_delays = self._shared("delays", omp.estimate_delays, works)
        else:
            works = self._each_thread(bpvi.Bpvi, setup, settings.refine)
            self.estimate_delays = self._shared("delays", bpvi.estimate_delays, works)
        locators = self._each_thread(Locator, latest, self.grid, settings)
        if settings.refine:
            self.fit_poses, self.fit_doubtful_poses = (
                self._shared("locate", locate, locators, doubtful_only) for doubtful_only in (False, True)
            )
        else:
            self.fit_poses = self._shared("locate", locate_by_delays, locators)
        self._watch = bind(watch, self.watcher, None, latest)
        self._track = bind(track_in_the_open, self._tracker, self.watcher.findings, latest)

    def _bind_echoes(self) -> None:
        setup, latest, tracker = self.setup, self.latest, self._tracker
        works = self._each_thread(Echoes, self.geometry, setup, self.grid, self.room, self.hypotheses)
        whiteners = Whiteners(setup, len(self.scenario.users) * tracker.uses_phase)
        self.echoes = works[0]
        self.estimate_delays, self.fit_poses = lambda: None, self._shared("echoes", locate_in_echoes, works)
        self._watch = bind(watch, self.watcher, works[0], latest)
        self._track = bind(track_in_echoes, tracker, whiteners, works[0], self.watcher.findings, latest)

    def _each_thread(self, make: Callable[..., Work], *arguments: object) -> list[Work]:
        return [make(*arguments) for _ in range(self._threads)]

    def _shared(
        self, stage: str, kernel: Callable[..., None], works: Sequence[Struct], *flags: bool
    ) -> Callable[[], None]:
        """A kernel whose fresh users the threads share, each with work arrays of its own."""
        calls = [bind(kernel, work, self.latest, thread, len(works), *flags) for thread, work in enumerate(works)]
        return self._stopwatch.timed(stage, together(self._pool, calls))
