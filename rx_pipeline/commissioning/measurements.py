"""What `check` shows of a site that works: its users, its antennas and its room."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from rx_pipeline.commissioning.capture import Capture, Row
from rx_pipeline.commissioning.probe import Probe, any_room
from rx_pipeline.errors import printable
from rx_pipeline.fix import Fix
from rx_pipeline.model.geometry import Array
from rx_pipeline.model.scenario import Scenario

MOST_PANELS, PROFILE_POINTS = 6, 8  # each way; in a sample


class UserFigures(NamedTuple):
    """Medians over the soundings in which the user was heard. None for what was not measured."""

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
    probe, estimates, users = Probe(any_room(scenario, capture), capture), [], []
    geometry, sounded = probe.back.geometry, list[list[Fix]]([] for _ in scenario.users)
    for estimate in probe.run():
        estimates.append(estimate)
        for number, fix in zip(probe.fresh, estimate.users[probe.fresh.start :], strict=False):
            sounded[number].append(fix)
    for number, (user, fixes) in enumerate(zip(scenario.users, sounded, strict=True)):
        medians = [_median([getattr(fix, key) for fix in fixes]) for key in UserFigures._fields[2:]]
        if scenario.has_bursts:  # a burst's time offset only says where it was cut
            medians[1:] = None, _median([row.carrier_hz for row in capture.rows if row.user == number])
        if fixes or not scenario.has_phones:  # a phone may sound another band
            users.append(UserFigures(user.id, sum(fix.x_m is not None for fix in fixes) / max(len(fixes), 1), *medians))
    position_m, gain = (np.concatenate([getattr(each, name) for each in estimates]) for name in ("position_m", "gain"))
    heard = np.isfinite(position_m).all(axis=1)
    strength = np.sum(np.abs(gain[heard] / geometry.paths(position_m[heard]).gain) ** 2, axis=0) + 1e-300
    noise = np.mean([estimate.field("noise_var") for estimate in estimates], axis=0)
    guides = [
        GuideFigures(_decibels(level), [_decibels(each) for each in strength[own] / strength.max()])
        for level, own in zip(noise / noise.mean(), geometry.antennas_by_guide(), strict=True)
    ]
    share = probe.echo_share()
    clipped_share = float(np.mean([estimate.clipped > 0 for estimate in estimates]))
    return Measurements(len(estimates), clipped_share, users, guides, _decibels(1 / share - 1) if share > 0 else None)


def _median(values: list[float | None]) -> float | None:
    known = [value for value in values if value is not None and not np.isnan(value)]
    return float(np.median(known)) if known else None


def _decibels(ratio: float) -> float:
    return round(10 * float(np.log10(ratio + 1e-30)), 1)


def draw_profiles(path: Path, scenario: Scenario, capture: Capture) -> None:
    """Each user's last channels over delay, against the direct paths of the place that fits the scenario best."""
    from rx_pipeline.output.figures import COLOURS, figure_in

    if not capture.rows:
        first = np.nan_to_num(capture.stretches[0].values[:, : scenario.pilot_samples]).clip(-1e29, 1e29) + 1e-30
        capture = capture._replace(rows=[Row(0.0, first)])
    geometry = (probe := Probe(scenario, capture)).back.geometry
    last = {user: (estimate, probe.channels(user)) for estimate in probe.run(32) for user in probe.fresh}
    band, (least, most) = geometry.band, geometry.delay_range_samples()
    delays = least - 4 + np.arange(0, min(len(band.occupied), 3 * (most - least) + 8), 1 / PROFILE_POINTS)
    taper = np.hanning(len(band.occupied) + 2)[1:-1] ** 0.5 * band.occupied  # side lobes would pass for paths
    to_profile, sample_ns = band.steering(delays).conj() * taper / taper.sum(), 1e9 / band.width_hz

    def draw(axes: Any, channel: Array, style: str, colour: str, label: str) -> None:
        level_db = 20 * np.log10(np.abs(to_profile @ channel) + 1e-9)
        axes.plot(delays * sample_ns, level_db, style, color=colour, label=label)

    shape = min(len(last), MOST_PANELS), min(len(scenario.waveguides), MOST_PANELS)
    with figure_in(path, (2 + 4 * shape[1], 1.2 + 1.9 * shape[0])) as figure:
        grid = figure.subplots(*shape, sharex=True, sharey=True, squeeze=False)
        for (row, guide), axes in np.ndenumerate(grid):
            estimate, channels = last[user := sorted(last)[row]]
            shift = estimate.field("shift_s")[user] * band.width_hz
            draw(axes, channels[guide] * band.steering(-shift), "-", COLOURS[0], "measured")
            if np.isfinite(estimate.position_m[user]).all():
                own, fitted = geometry.antennas_by_guide()[guide], estimate.field("channel")[user, guide]
                path_delays = estimate.delay_s[user, own] * band.width_hz - shift
                scale = np.linalg.norm(channels[guide]) / (np.linalg.norm(fitted[band.occupied]) or 1)
                expected = scale * estimate.field("gain")[user, own] @ band.steering(path_delays)
                draw(axes, expected, "--", COLOURS[1], "expected direct paths")
                axes.vlines(path_delays * sample_ns, 0, 1, COLOURS[1], ":", transform=axes.get_xaxis_transform())
            axes.set_title(f"{printable(scenario.users[user].id)} on waveguide {guide + 1}", fontsize="medium")
            axes.grid(alpha=0.3)
        grid[0, 0].set_ylim(bottom=-25)
        figure.supxlabel("delay (ns)")
        figure.supylabel("over the noise on one subcarrier (dB)")
        figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=2)
