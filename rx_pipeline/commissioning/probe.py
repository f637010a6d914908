"""A receiver that shows its working, for the tools that set a site up."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from rx_pipeline.commissioning.capture import Capture
from rx_pipeline.conditions import Finding, finding
from rx_pipeline.estimate import Estimate
from rx_pipeline.front.frames.images import Images
from rx_pipeline.front.frames.solver import FrameSolver
from rx_pipeline.front.responses.solver import ResponseSolver
from rx_pipeline.jit.lanes import from_rows
from rx_pipeline.locate.echoes.hypotheses import BEST
from rx_pipeline.locate.echoes.likelihood import DIRECT
from rx_pipeline.model.geometry import Array
from rx_pipeline.model.loading import unchecked
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.sounding import ABSENT, CLOCK, UNEXPLAINED
from rx_pipeline.watch.causes import UNKNOWN, current_findings

MOST_ROOM_POINTS = 512  # of the small grid: with more, the echo model is too slow to be tried unasked
OFTEN, LOOKS = 0.2, 40  # of the soundings; at the findings, in a capture
SETTLING = 0.3  # of a capture: what is there from its start, and has passed by then, was the radio's start


def is_misfit(found: Finding) -> bool:
    return found.kind not in {"dead-waveguide", "interference"}  # those hide no other fault


class Review(NamedTuple):
    """What the receiver has last found in a capture. A misfit stands against whatever follows its end."""

    findings: list[Finding]
    last_s: float = np.inf  # of a misfit
    stepped: bool = False
    unexplained: float = 0.0  # the share of all fixes

    @property
    def misfits(self) -> bool:
        return any(map(is_misfit, self.findings))


def any_room(scenario: Scenario, capture: Capture) -> Scenario:
    """The echo model holds without a room too, so it can judge a site before anyone knows whether there is one."""
    echoes = scenario.receiver.echoes or len(capture.grouping.small.occupied) <= MOST_ROOM_POINTS
    return unchecked(scenario, {"receiver.echoes": echoes, "receiver.refine": True, "receiver.carrier_phase": False})


class Probe:
    def __init__(self, scenario: Scenario, capture: Capture) -> None:
        self._capture, self._has_room, sweep = capture, scenario.receiver.echoes, capture.sweep
        self._solver = solver = ResponseSolver(scenario, sweep) if sweep else FrameSolver(scenario, capture.grouping)
        self.back, self._latest = solver.back, solver.back.latest
        self.images = solver.images if isinstance(solver, FrameSolver) else Images(self.back.watcher.findings.image)
        self._statuses = np.zeros((len(scenario.users), CLOCK + 1), int)  # counted before findings degrade them

    def run(self, most_soundings: int | None = None) -> Iterator[Estimate]:
        """Solves the capture, or so many soundings of each user: at random, since every nth row may be one user's."""
        rows, solver, users = self._capture.rows, self._solver, len(self._statuses) if self._capture.sweep else 1
        chosen = np.random.default_rng(0).permutation(len(rows))[: most_soundings and most_soundings * users]
        for number in np.sort(chosen):
            time_s, values, user, noise_var, _ = rows[number]
            if isinstance(solver, FrameSolver):
                solver.try_frame(values)
            else:
                solver.locate(values, user, noise_var)
            self._statuses[self.fresh, self._latest.fixes.status[self.fresh]] += 1
            yield solver.conclude(time_s)

    def review(self, settling: float = SETTLING) -> Review:
        rows, watcher, last = self._capture.rows, self.back.watcher, Review([])
        for number, _ in enumerate(self.run()):
            if (len(rows) - 1 - number) % (len(rows) // LOOKS + 1) == 0:
                now = Review(current_findings(watcher, self.back.unknowns), stepped=any(watcher.findings.changes.step))
                if any(each.began_s or number + 1 > settling * len(rows) for each in now.findings):
                    last = now._replace(last_s=rows[number].time_s) if now.misfits else last if last.misfits else now
        heard = self._statuses.sum(axis=1) - self._statuses[:, ABSENT]
        for user, clocked, count in zip(self.back.scenario.users, self._statuses[:, CLOCK], heard, strict=True):
            if clocked > OFTEN * count:  # a front end's finding
                text = f"The clock of user {user.id} is out of range in {clocked / count:.0%} of the frames: adjust it."
                last.findings.append(finding("clock", text).since(None, [user.id]))
        unexplained = self._statuses[:, UNEXPLAINED].sum() / heard.sum() if heard.any() else 1.0
        last.findings.extend([finding("site-mismatch", UNKNOWN)] * int(unexplained > OFTEN and not last.misfits))
        return last._replace(unexplained=unexplained)

    def gather(self) -> Self:
        """Fills the watcher's evidence and `images` from every sounding, with nothing forgotten."""
        self.back.watcher.gathers = self.images.gathers = True
        for _ in self.run():
            pass
        return self

    @property
    def fresh(self) -> range:
        """The users of the last row."""
        return range(self._latest.first_user, self._latest.end_user)

    def channels(self, user: int) -> Array:
        """The last measured (waveguides, subcarriers) on the small grid, in units of their noise's deviation."""
        latest, band = self._latest, self.back.geometry.band
        turn = np.exp(-2j * np.pi * band.offset_hz * latest.shift_s[user]) / np.sqrt(latest.measured_var[user])
        return np.asarray(from_rows(latest.measured[user], len(turn)) * turn)

    def cost(self) -> float:
        """The last row's negative log likelihood for each user, up to a constant."""
        latest, setup = self._latest, self._latest.setup
        white = latest.power / latest.message_var * setup.guides * setup.used
        fitted = self.back.hypotheses.cost[:, BEST] if self._has_room else latest.fixes.misfit
        symbols = 1 if self._capture.sweep else self.back.scenario.pilots.symbols
        noise = symbols * self._capture.grouping.fine.occupied.sum() * np.log(latest.noise_var * latest.noise_level)
        misfit = np.where(latest.fixes.status == ABSENT, white, fitted)[self.fresh]
        return float((misfit.sum() + noise.sum()) / len(self.fresh))

    def echo_share(self) -> float:
        """Of the power, as learnt from all soundings so far."""
        return float(1 - self.back.room.shares[DIRECT] / self.back.room.shares.sum()) * self._has_room
