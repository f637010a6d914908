"""A receiver that shows its working, for the tools that set a site up."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rx_pipeline.commissioning.capture import Capture
from rx_pipeline.errors import Rejected
from rx_pipeline.estimate import Estimate
from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import Rows, from_rows, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model.checks import MOST_ECHO_SUBCARRIERS
from rx_pipeline.model.geometry import Array, Geometry
from rx_pipeline.model.loading import unchecked
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.receiver import Receiver
from rx_pipeline.stages.echoes.likelihood import DIRECT, EchoModel, make_echo_model
from rx_pipeline.stages.echoes.modes import BEST
from rx_pipeline.stages.echoes.room import Room
from rx_pipeline.stages.echoes.wiener import invert_echoes
from rx_pipeline.stages.frame import ABSENT, Frame


class Image(NamedTuple):
    """For each waveguide, sums over the streams that should hold noise alone, in noise variances."""

    correlation: Array  # with what they would hold of the conjugate samples
    energy: Array  # of the latter
    noise: Array


class _Precisions(Struct):
    by_guide: Rows


@kernel
def _invert_at_fix(model: EchoModel, room: Room, frame: Frame, user: int, precisions: _Precisions) -> None:
    invert_echoes(model, room.shares, frame, user, frame.fixes.pose[user], precisions.by_guide)


def with_any_room(scenario: Scenario) -> Scenario:
    """The echo model holds without a room too, so it can judge a site before anyone knows whether there is one."""
    echoes = scenario.radio.subcarriers <= MOST_ECHO_SUBCARRIERS
    return unchecked(scenario, {"receiver.echoes": echoes, "receiver.refine": True, "receiver.carrier_phase": False})


class Probe(Receiver):
    """All that its methods return is about the last frame."""

    def __init__(self, scenario: Scenario) -> None:
        super().__init__(scenario, threads=1)
        self.geometry, self._has_room = Geometry(scenario), scenario.receiver.echoes
        if self._has_room:
            self._model = make_echo_model(self.geometry)
            self._precisions = _Precisions(zero_rows(len(scenario.waveguides), *[scenario.radio.subcarriers] * 2))

    def run(self, capture: Capture, most_frames: int | None = None) -> Iterator[Estimate]:
        """Solves the frames, or so many from all through them."""
        step = max(len(capture.frames) // (most_frames or len(capture.frames)), 1)
        for samples, time_s in zip(capture.frames[::step], capture.time_s[::step].tolist(), strict=True):
            try:
                yield self.process(samples, time_s)
            except Rejected:
                continue

    def channels(self) -> Array:
        """The least-squares (users, waveguides, subcarriers), in units of their noise's deviation."""
        frame = self._frame
        deviation = np.sqrt(frame.noise_var * frame.pilot_cov.diagonal().real)
        return np.asarray(from_rows(frame.least_squares.channel, frame.setup.subcarriers) / deviation[:, None, None])

    def own_status(self) -> Array:
        """Each user's status, before the findings degraded it."""
        return self._own_status

    def conclude(self, time_s: float | None, slip: float = 0.0) -> Estimate:
        self._own_status = self._frame.fixes.status.copy()
        return super().conclude(time_s, slip)

    def echo_precision(self, user: int) -> Array | None:
        """The inverse covariance of a user's echoes and noise, (waveguides, subcarriers, subcarriers), if modelled."""
        if not self._has_room:
            return None
        frame, setup = self._frame, self._frame.setup
        _invert_at_fix(self._model, self._chain.room, frame, user, self._precisions)
        return from_rows(self._precisions.by_guide, setup.subcarriers).swapaxes(1, 2)

    def echo_share(self) -> float:
        """Of the power, as learnt from all frames so far."""
        shares = self._chain.room.shares
        return float(1 - shares[DIRECT] / shares.sum()) if self._has_room else 0.0

    def cost(self) -> float:
        """The frame's negative log likelihood for each user, up to a constant."""
        frame, setup = self._frame, self._frame.setup
        white = frame.power * frame.extrinsic.weight.diagonal().real * setup.guides * setup.used
        fitted = self._chain.modes.cost[:, BEST] if self._has_room else frame.fixes.misfit
        noise = self.scenario.pilots.symbols * setup.used * np.log(frame.noise_var * frame.noise_level).sum()
        return float((np.where(frame.fixes.status == ABSENT, white, fitted).sum() + noise) / len(white))

    def image(self) -> Image:
        demod, radio = self._demod, self.scenario.radio
        spare = from_rows(demod.combiner, demod.streams)[:, demod.users :]
        bodies = demod.samples.reshape(len(demod.samples), len(spare), -1)[..., radio.cyclic_prefix :]
        bodies = bodies / np.sqrt(demod.levels.measured)[:, None, None]
        straight, mirrored = spare.T @ bodies, spare.T @ bodies.conj()
        pairs = (mirrored, straight), (mirrored, mirrored), (straight, straight)
        correlation, energy, noise = (np.sum(left.conj() * right, axis=(1, 2)) for left, right in pairs)
        return Image(correlation, energy.real, noise.real)

    def delay_errors(self) -> Array:
        """Each antenna's, in samples, as the last frames show them."""
        return self._chain.watcher.findings.delay_error.copy()

    def scatter(self) -> float:
        """How much more the last frames' delays scatter than they should."""
        evidence = self._chain.watcher.evidence
        return float(evidence.excess_scatter.sum() / max(evidence.weight.sum(), 1e-9))
