"""A receiver that shows its working, for the tools that set a site up."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rx_pipeline.commissioning.capture import Capture
from rx_pipeline.conditions import current_findings
from rx_pipeline.estimate import Estimate
from rx_pipeline.front.frames.images import Images, add_image
from rx_pipeline.front.frames.solver import FrameSolver
from rx_pipeline.front.responses.solver import ResponseSolver
from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import Rows, from_rows, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.echoes.hypotheses import BEST
from rx_pipeline.locate.echoes.likelihood import DIRECT, EchoModel
from rx_pipeline.locate.echoes.room import Room
from rx_pipeline.locate.echoes.wiener import invert_echoes
from rx_pipeline.model.geometry import Array
from rx_pipeline.model.loading import unchecked
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.sounding import ABSENT, Soundings

MOST_ROOM_POINTS = 512  # of the small grid: with more, the echo model is too slow to be tried unasked


@dataclass
class _Precisions(Struct):
    by_guide: Rows


@kernel
def _invert_at_fix(model: EchoModel, room: Room, latest: Soundings, user: int, precisions: _Precisions) -> None:
    invert_echoes(model, room.shares, latest, user, latest.fixes.pose[user], precisions.by_guide)


def probe_any_room(scenario: Scenario, capture: Capture) -> "Probe":
    """The echo model holds without a room too, so it can judge a site before anyone knows whether there is one."""
    echoes = scenario.receiver.echoes or len(capture.grouping.small.occupied) <= MOST_ROOM_POINTS
    changes = {"receiver.echoes": echoes, "receiver.refine": True, "receiver.carrier_phase": False}
    return Probe(unchecked(scenario, changes), capture)


class Probe:
    """What it shows is about the users that are `fresh`, unless it says otherwise."""

    def __init__(self, scenario: Scenario, capture: Capture) -> None:
        self.scenario, self._capture, self._has_room = scenario, capture, scenario.receiver.echoes
        self.solver = (
            ResponseSolver(scenario, capture.sweep) if capture.sweep else FrameSolver(scenario, capture.grouping)
        )
        self._back = back = self.solver.back
        self.geometry, self._latest = back.geometry, back.latest
        self.own_status = back.latest.fixes.status.copy()  # before the findings degraded it
        self.images = Images(np.zeros(len(scenario.waveguides), bool))  # of the frames that `note_images` was called in
        if self._has_room:
            self._model = EchoModel(self.geometry)
            self._precisions = _Precisions(zero_rows(back.setup.guides, *[back.setup.subcarriers] * 2))

    def run(self, most_frames: int | None = None) -> Iterator[Estimate]:
        """Solves the capture, or so many soundings of each user from all through it."""
        capture, solver = self._capture, self.solver
        most = (most_frames or len(capture.frames)) * (len(self.scenario.users) if capture.sweep else 1)
        for row in range(0, len(capture.frames), max(len(capture.frames) // max(most, 1), 1)):
            if isinstance(solver, FrameSolver):
                solver.try_frame(capture.frames[row])
            else:
                solver.locate(capture.frames[row], int(capture.user[row]), capture.noise_var[row])
            self.own_status = self._latest.fixes.status.copy()
            yield solver.conclude(float(capture.time_s[row]))

    @property
    def fresh(self) -> range:
        return range(self._latest.first_user, self._latest.end_user)

    def channels(self, user: int) -> Array:
        """The measured (waveguides, subcarriers) on the small grid, in units of their noise's deviation."""
        latest, band = self._latest, self.geometry.band
        turn = np.exp(-2j * np.pi * band.offset_hz * latest.shift_s[user]) / np.sqrt(latest.measured_var[user])
        return np.asarray(from_rows(latest.measured[user], len(turn)) * turn)

    def echo_precision(self, user: int) -> Array | None:
        """The inverse covariance of those channels' echoes and noise, for each waveguide, if that is modelled."""
        if not self._has_room:
            return None
        _invert_at_fix(self._model, self._back.room, self._latest, user, self._precisions)
        turn = np.exp(-2j * np.pi * self.geometry.band.offset_hz * self._latest.shift_s[user])
        return np.asarray(from_rows(self._precisions.by_guide, len(turn)).swapaxes(1, 2) * np.outer(turn, turn.conj()))

    def cost(self) -> float:
        """The negative log likelihood for each user, up to a constant."""
        latest, setup = self._latest, self._latest.setup
        white = latest.power / latest.message_var * setup.guides * setup.used
        fitted = self._back.hypotheses.cost[:, BEST] if self._has_room else latest.fixes.misfit
        symbols = 1 if self._capture.sweep else self.scenario.pilots.symbols
        noise = symbols * self._capture.grouping.fine.occupied.sum() * np.log(latest.noise_var * latest.noise_level)
        misfit = np.where(latest.fixes.status == ABSENT, white, fitted)[self.fresh]
        return float((misfit.sum() + noise.sum()) / len(self.fresh))

    def note_images(self) -> None:
        if isinstance(self.solver, FrameSolver):
            for guide in range(len(self.scenario.waveguides)):
                add_image(self.images, self.solver.demod, guide, 1.0)

    def echo_share(self) -> float:
        """Of the power, as learnt from all soundings so far."""
        shares = self._back.room.shares
        return float(1 - shares[DIRECT] / shares.sum()) if self._has_room else 0.0

    def kinds_found(self) -> set[str]:
        """In the last soundings."""
        return {finding.kind for finding in current_findings(self._back.watcher)}

    def delay_errors_m(self) -> Array:
        """Each antenna's, as the last soundings show them, or zeros if chance explains them."""
        findings = self._back.watcher.findings
        return findings.biased * findings.delay_error / self.geometry.samples_per_m

    def scatter(self) -> float:
        """How much more the last soundings' delays scatter than they should."""
        evidence = self._back.watcher.evidence
        return float(evidence.excess_scatter.sum() / max(evidence.weight.sum(), 1e-9))
