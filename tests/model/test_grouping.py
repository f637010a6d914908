"""The small grid."""

import numpy as np
import pytest

from rx_pipeline import Receiver
from rx_pipeline.front.frames.solver import frame_grouping
from rx_pipeline.front.responses.sweep import make_sweep
from rx_pipeline.model.geometry import Geometry
from tests.helpers import IN_A_ROOM, honesty, noise, scenario_with, simulate, users
from tests.sounder import BENCH_ROOM, bench, frequencies_hz

WIDE = {"radio.subcarriers": 1024, "radio.null_subcarriers": [*range(-512, -450), *range(451, 512)]}


def swept(scenario, points):
    return make_sweep(scenario, frequencies_hz(scenario, points), np.ones(points, bool)).grouping


@pytest.fixture(params=["frames", "responses"])
def site(request):
    """A grouping, the measured frequencies from the carrier, and the delays of the site's direct paths."""
    if request.param == "frames":
        grouping, offset_hz = frame_grouping(scenario := scenario_with(WIDE)), np.arange(-512, 512) * 1e8 / 1024
    else:
        grouping, offset_hz = swept(scenario := bench(), 1601), np.linspace(-2e7, 2e7, 1601)
    assert grouping.size > 8
    least_s, most_s = np.divide(Geometry(scenario).delay_range_samples(), scenario.radio.sample_rate_hz)
    return grouping, offset_hz, np.linspace(least_s, most_s, 9)


def test_a_path_keeps_its_steering_vector_and_droops_by_dirichlets_kernel(site):
    grouping, offset_hz, delay_s = site
    turns = (offset_hz[1] - offset_hz[0]) * (delay_s - delay_s.mean())
    droop = np.sinc(grouping.size * turns) / np.sinc(turns)
    expected = droop[:, None] * np.exp(-2j * np.pi * np.outer(delay_s, grouping.small.offset_hz))
    small = grouping.shrink(np.exp(-2j * np.pi * np.outer(delay_s, offset_hz)))
    np.testing.assert_allclose(small, expected * grouping.small.occupied, atol=1e-6)
    np.testing.assert_allclose(grouping.droop(delay_s), droop)
    assert droop.min() > 0.97


def test_the_noise_stays_white_and_hardly_any_of_the_band_is_lost(site):
    grouping, offset_hz, _ = site
    matrix = grouping.shrink(np.eye(len(offset_hz)))
    np.testing.assert_allclose(matrix.conj().T @ matrix, np.diag(grouping.small.occupied) / grouping.size, atol=1e-12)
    assert not matrix[~grouping.fine.occupied].any()
    assert matrix[grouping.fine.occupied].any(axis=1).mean() > 0.95


def test_the_sites_paths_come_back_on_the_measured_frequencies(site):
    grouping, offset_hz, delay_s = site
    gain = noise(np.random.default_rng(0), 9)
    small = gain * grouping.droop(delay_s) @ np.exp(-2j * np.pi * np.outer(delay_s, grouping.small.offset_hz))
    error = grouping.expand(small) - gain @ np.exp(-2j * np.pi * np.outer(delay_s, offset_hz))
    assert np.abs(error[grouping.fine.occupied]).max() < 2e-3


@pytest.mark.parametrize("changes", [{}, BENCH_ROOM, {"receiver.clock": "free"}], ids=["open", "room", "free"])
def test_its_size_does_not_grow_with_the_measured_points(changes):
    coarse, *fine = (len(swept(bench(changes), points).small.occupied) for points in (101, 401, 1601, 3276, 20_001))
    assert max(fine) <= 1.15 * coarse


def test_frames_of_many_subcarriers_are_located_in_a_room():
    scenario = scenario_with(IN_A_ROOM, WIDE, users(position_m=[None, None]), {"radio.cyclic_prefix": 64})
    batch = simulate(scenario, 60)
    found = Receiver(scenario).process_many(batch.samples)
    error_m = (found.position_m - batch.position_m)[10:]
    covered, spread = honesty(error_m, found.cov_m2[10:])
    assert np.median(np.linalg.norm(error_m, axis=-1)) < 0.2
    assert covered > 0.85
    assert 0.8 < spread < 2
    assert found.channel.shape == (60, 2, 2, 1024)
