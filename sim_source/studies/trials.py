"""One point of a sweep: a scenario's frames through a receiver, scored against the truth and the bound."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from rx_pipeline.estimate import Estimate
from rx_pipeline.front.counts import Counts
from rx_pipeline.front.frames.solver import MOST_PASSES
from rx_pipeline.front.frames.synchroniser import Synchroniser
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Array
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.receiver import Receiver
from sim_source.front_end import in_root_mw
from sim_source.simulator import Batch, Simulator


class Score(NamedTuple):
    """Errors over all sending users. Those of channel and gains are relative to the true power."""

    channel_nmse_db: float
    channel_bound_db: float
    gain_nmse_db: float
    gain_bound_db: float
    position_rmse_m: float
    position_bound_m: float
    position_median_m: float
    missing: float  # share of sending users with no position; their channel counts as zero
    coverage: float  # share of true positions inside the 95 % ellipse


class Trials(NamedTuple):
    """Each (frames, users)."""

    sending: Array
    status: Array
    error_m: Array
    bound_m: Array
    deviations: Array  # the squared Mahalanobis length of the error
    channel_var: Array  # as published
    channel: Array  # (3, frames, users): squared error, bound, true power
    gain: Array


def run_trials(scenario: Scenario, frames: int, most_passes: int = MOST_PASSES) -> Trials:
    """An aligned frame is solved with no memory of where the users were, as in a Monte Carlo study."""
    simulator, receiver = Simulator(scenario), Receiver(scenario, threads=1, most_passes=most_passes)
    batches = list(simulator.batches(frames))
    estimates = dict(_estimates(receiver, batches))
    parts = [_compare(simulator, batch, [estimates.get(seq) for seq in batch.seq]) for batch in batches]
    return Trials(*(np.concatenate(field, axis=-2)[..., -frames:, :] for field in zip(*parts, strict=True)))


def score(trials: Trials) -> Score:
    found = trials.sending & np.isfinite(trials.error_m)
    with np.errstate(divide="ignore", invalid="ignore"):  # no noise, or nobody found
        channel, gain = (part[:, trials.sending].sum(axis=1) for part in (trials.channel, trials.gain))
        return Score(
            10 * np.log10(channel[0] / channel[2]),
            10 * np.log10(channel[1] / channel[2]),
            10 * np.log10(gain[0] / gain[2]),
            10 * np.log10(gain[1] / gain[2]),
            np.sqrt(np.sum(trials.error_m[found] ** 2) / found.sum()),
            np.sqrt(np.sum(trials.bound_m[trials.sending] ** 2) / trials.sending.sum()),
            np.median(trials.error_m[found]) if found.any() else np.nan,
            1 - found.sum() / trials.sending.sum(),
            np.sum(trials.deviations[found] <= -2 * np.log(0.05)) / found.sum(),
        )


def _estimates(receiver: Receiver, batches: list[Batch]) -> Iterator[tuple[int, Estimate]]:
    scenario = receiver.scenario
    pieces = [in_root_mw(scenario, samples) for batch in batches for samples in batch.samples]
    if scenario.receiver.framing == "aligned":
        for seq, samples in enumerate(pieces):
            receiver.reset(keep_conditions=True)
            if samples.any():
                yield seq, receiver.process(samples)
        return
    framer = Synchroniser(receiver.frames, Counts())
    framer.queue.push(0, np.concatenate(pieces, axis=1), 0)
    framer.queue.finished = True
    while outcome := framer.next():
        if isinstance(outcome.result, Estimate):
            yield outcome.seq, outcome.result


def _compare(simulator: Simulator, batch: Batch, estimates: list[Estimate | None]) -> Trials:
    scenario, bounds = simulator.scenario, simulator.bounds(batch)
    occupied = waveform.occupied(scenario)
    turn = simulator.turn_at_middle()
    channel, gain = simulator.channel(batch) * turn[:, None, None], batch.paths.gain[:, :, 0] * turn[:, None]

    def stacked(name: str, fill: float, *shape: int) -> Array:
        blank = np.full((len(scenario.users), *shape), fill)
        return np.array([getattr(estimate, name) if estimate else blank for estimate in estimates])

    def compared(estimate: Array, bound: Array, true: Array) -> Array:
        error, power = (np.abs(value.reshape(*bound.shape, -1)) ** 2 for value in (estimate - true, true))
        return np.stack([error.mean(axis=-1), bound, power.mean(axis=-1)])

    error_m, cov_m2 = stacked("position_m", np.nan, 2) - batch.position_m, stacked("cov_m2", np.nan, 3)
    (east, north), (xx, xy, yy) = np.moveaxis(error_m, -1, 0), np.moveaxis(cov_m2, -1, 0)
    channels = stacked("channel", 0, *channel.shape[2:])
    return Trials(
        sending=batch.sending,
        status=np.array([[fix.status for fix in e.users] if e else ["absent"] * len(turn) for e in estimates]),
        error_m=np.hypot(east, north),
        bound_m=np.sqrt(bounds.position_m2),
        deviations=(yy * east**2 - 2 * xy * east * north + xx * north**2) / (xx * yy - xy**2),
        channel_var=stacked("channel_var", np.nan),
        channel=compared(channels[..., occupied], bounds.channel, channel[..., occupied]),
        gain=compared(stacked("gain", 0, gain.shape[2]), bounds.gain, gain),
    )
