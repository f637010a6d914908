"""What `check` shows of a site that works: its users, its antennas and its room."""

from pathlib import Path
from typing import NamedTuple

import numpy as np

from rx_pipeline.commissioning.capture import Capture
from rx_pipeline.commissioning.probe import Probe, with_any_room
from rx_pipeline.errors import printable
from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Array
from rx_pipeline.model.scenario import Scenario

MOST_PANELS = 6  # each way
PROFILE_POINTS = 8  # in a sample


class UserFigures(NamedTuple):
    """Medians over the frames in which the user was heard. None for what was not measured."""

    id: str
    heard_share: float
    snr_db: float | None
    time_offset_s: float | None
    frequency_offset_hz: float | None


class GuideFigures(NamedTuple):
    noise_db: float  # over the waveguides' mean
    antennas_db: list[float]  # each one's direct paths, distance aside, over the strongest antenna's


class Measurements(NamedTuple):
    frames: int
    clipped_share: float
    users: list[UserFigures]
    waveguides: list[GuideFigures]
    direct_to_echo_db: float | None  # None if there are too many subcarriers for the echo model


def measure(scenario: Scenario, capture: Capture) -> Measurements:
    probe = Probe(with_any_room(scenario))
    estimates = list(probe.run(capture))
    users = []
    for user, fixes in zip(scenario.users, zip(*(estimate.users for estimate in estimates), strict=True), strict=True):
        medians = [_median([getattr(fix, key) for fix in fixes]) for key in UserFigures._fields[2:]]
        users.append(UserFigures(user.id, float(np.mean([fix.status != "absent" for fix in fixes])), *medians))
    position_m, gain = (np.concatenate([getattr(each, name) for each in estimates]) for name in ("position_m", "gain"))
    heard = np.isfinite(position_m).all(axis=1)
    strength = np.sum(np.abs(gain[heard] / probe.geometry.paths(position_m[heard]).gain) ** 2, axis=0) + 1e-300
    noise = np.mean([estimate.field("noise_var") for estimate in estimates], axis=0)
    guides = [
        GuideFigures(_decibels(level), [_decibels(each) for each in strength[own] / strength.max()])
        for level, own in zip(noise / noise.mean(), probe.geometry.antennas_by_guide(), strict=True)
    ]
    share = probe.echo_share()
    clipped_share = float(np.mean([estimate.clipped > 0 for estimate in estimates]))
    return Measurements(len(estimates), clipped_share, users, guides, _decibels(1 / share - 1) if share > 0 else None)


def _median(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return float(np.median(known)) if known else None


def _decibels(ratio: float) -> float:
    return round(10 * float(np.log10(ratio + 1e-30)), 1)


def draw_profiles(path: Path, scenario: Scenario, capture: Capture) -> None:
    """One frame's channels over delay, against the direct paths of the place that fits the scenario best."""
    from rx_pipeline.output.figures import COLOURS, figure_in

    probe, radio, used = Probe(scenario), scenario.radio, waveform.occupied(scenario)
    if len(capture.frames) == 0:
        capture = capture._replace(frames=capture.stretch[None, :, : scenario.pilot_samples], time_s=np.zeros(1))
    estimates = list(probe.run(capture, most_frames=32))
    delays = np.arange(-2, min(radio.subcarriers - 2, 2 * radio.cyclic_prefix), 1 / PROFILE_POINTS)
    taper = np.hanning(len(used) + 2)[1:-1] ** 0.5 * used  # lowers the side lobes, which would pass for paths
    to_profile, sample_ns = waveform.steering(scenario, delays).conj() * taper / taper.sum(), 1e9 / radio.sample_rate_hz

    def profile_db(channel: Array) -> Array:
        return np.asarray(20 * np.log10(np.abs(to_profile @ channel) + 1e-9))

    shape = min(len(scenario.users), MOST_PANELS), min(len(scenario.waveguides), MOST_PANELS)
    with figure_in(path, (2 + 4 * shape[1], 1.2 + 1.9 * shape[0])) as figure:
        grid, channels = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False), probe.channels()
        for (user, guide), axes in np.ndenumerate(grid):
            axes.plot(delays * sample_ns, profile_db(channels[user, guide]), color=COLOURS[0], label="measured")
            if estimates and np.isfinite(estimates[-1].position_m[user]).all():
                own = probe.geometry.antennas_by_guide()[guide]
                path_delays, gain = (
                    estimates[-1].delay_s[user, own] * radio.sample_rate_hz,
                    estimates[-1].gain[user, own],
                )
                scale = np.linalg.norm(channels[user, guide]) / (
                    np.linalg.norm(estimates[-1].channel[user, guide, used]) + 1e-300
                )
                expected = scale * gain @ waveform.steering(scenario, path_delays)
                axes.plot(
                    delays * sample_ns, profile_db(expected), "--", color=COLOURS[1], label="expected direct paths"
                )
                axes.vlines(path_delays * sample_ns, 0, 1, COLOURS[1], ":", transform=axes.get_xaxis_transform())
            axes.set_title(f"{printable(scenario.users[user].id)} on waveguide {guide + 1}", fontsize="medium")
            axes.grid(alpha=0.3)
        grid[0, 0].set_ylim(bottom=-25)
        figure.supxlabel("delay (ns)")
        figure.supylabel("over the noise on one subcarrier (dB)")
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
