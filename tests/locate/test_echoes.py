import numpy as np
import pytest
from scipy import stats

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import from_rows, to_rows
from rx_pipeline.locate.echoes import likelihood
from rx_pipeline.locate.echoes.cloud import Cloud, move_cloud
from rx_pipeline.locate.echoes.likelihood import EchoModel, suppose_room, weigh_hypotheses, weigh_poses
from rx_pipeline.locate.echoes.room import Room, learn_room
from rx_pipeline.locate.echoes.wiener import Wiener, filter_channel
from rx_pipeline.model import waveform
from rx_pipeline.model.band import scenario_band
from tests.helpers import noise, observed, scenario_with, users

NOISE_VAR = 1e-10
SHARES = np.array([0.6, 0.03, 0.1, 0.2, 0.05, 0.06, 0.01])


def plain_covariances(geometry, pose, shares, snr, heard=1.0):
    """Each waveguide's, from the power over delay summed on a fine grid."""
    scenario, (direct, blur, near, middle, far, floor, reverberation) = geometry.scenario, shares
    extra_m = (np.arange(-1000, 20000) + 0.5) / 100
    spread = scenario_band(scenario).steering(extra_m * geometry.samples_per_m)
    tails = likelihood.tail_shapes(geometry.blend)
    near_pdf, middle_pdf, far_pdf = (stats.gamma.pdf(extra_m, k, scale=mean / k) for k, mean in tails)
    densities = (
        blur * stats.laplace.pdf(extra_m, scale=likelihood.BLUR_M / np.sqrt(2)) + near * near_pdf,
        middle * middle_pdf + far * far_pdf,
    )
    early, late = ((spread.T * density / 100) @ spread.conj() for density in densities)
    point_m = geometry.with_height(pose[:2])
    distance_m, late_m = geometry.distance_m(point_m), likelihood.LATE_M
    weights = np.array([distance_m**-2, (1 + late_m / geometry.typical_range_m()) ** 2 / (distance_m + late_m) ** 2])
    weights = weights**geometry.blend * heard ** (1 - geometry.blend)
    ways = (geometry.paths_from(point_m * [1, 1, sign]) for sign in (1, -1))
    straight, bounced = (
        scenario_band(scenario).steering(way.delay_s * geometry.band.width_hz + pose[2]) for way in ways
    )
    for own, level in zip(geometry.antennas_by_guide(), snr, strict=True):
        weight, late_weight = weights[:, own] / weights[:, own].sum() * 2
        parts = (weight, straight, direct + early), (late_weight, straight, late), (weight, bounced, floor)
        paths = sum((atoms[own].T * each) @ atoms[own].conj() * shape for each, atoms, shape in parts)
        yield level * (paths + reverberation * np.eye(len(paths)))


@kernel
def suppose(model, shares):
    suppose_room(model, shares)


WIDE = {"radio.sample_rate_hz": 2e8, "radio.subcarriers": 64, "radio.cyclic_prefix": 40}


@pytest.mark.parametrize("band", [{}, {"radio.null_subcarriers": [-16, -15, 0, 5, 15]}, WIDE])
def test_likelihood_and_wiener_filter_match_dense_algebra(band):
    scenario = scenario_with(users(power_db=[0]), band, {"area.user_height_m": 1})
    geometry, frame, channel = observed(scenario, [[3, 1]], NOISE_VAR)
    model, used = EchoModel(geometry), waveform.occupied(scenario)
    snr = np.mean(np.abs(channel[0][:, used]) ** 2, axis=1) / NOISE_VAR - 1
    model.pose[:, :3] = np.random.default_rng(0).normal([3, 1, 0], 0.2, (8, 3))
    frame.fixes.level[0] = levels = np.array([1, 0.1, 3, 1, 2, 0.5])
    suppose(model, SHARES)
    weigh_hypotheses(model, frame, 0)
    for lane in 7, 0:
        cost, filtered, error_var = 0, [], 0
        for heard, cov in zip(
            channel[0], plain_covariances(geometry, model.pose[lane], SHARES, snr, levels), strict=True
        ):
            noisy = cov[used][:, used] + np.eye(used.sum())
            cost += np.linalg.slogdet(noisy)[1] + heard[used].conj() @ np.linalg.solve(noisy, heard[used]) / NOISE_VAR
            wiener = cov[:, used] @ np.linalg.inv(noisy)
            filtered.append(wiener @ heard[used])
            error_var += (cov - wiener @ cov[used]).diagonal()[used].real.mean() * NOISE_VAR / 2
        assert model.log_determinant[lane] + model.energy[lane] == pytest.approx(cost.real, abs=0.01)
    frame.fixes.pose[0] = model.pose[0]
    filter_channel(Wiener(frame.setup), model, frame, 0)
    np.testing.assert_allclose(from_rows(frame.fixes.channel[0], len(used)), filtered, atol=1e-8)
    assert frame.fixes.channel_var[0] == pytest.approx(error_var, rel=1e-3)


def test_the_room_learns_the_shares_that_made_its_channels():
    scenario = scenario_with(users(power_db=[0]), {"area.user_height_m": 1})
    geometry, frame, _ = observed(scenario, [[0, 0]], 1.0)
    model, room, random = EchoModel(geometry), Room(users=1), np.random.default_rng(0)
    true = np.array([0.6, 0.005, 0.05, 0.05, 0.25, 0.04, 0.005])
    poses = np.pad(random.uniform(-7, 7, (10, 2)), [(0, 0), (0, 2)])
    roots = [
        [np.linalg.cholesky(cov + np.eye(32)) for cov in plain_covariances(geometry, p, true, [1e3] * 2)] for p in poses
    ]
    for number in range(600):
        frame.message[0] = to_rows([root @ noise(random, 32) for root in roots[number % 10]])
        learn_room(room, model, frame, 0, poses[number % 10])
    learnt, big = room.shares / room.shares.sum(), [likelihood.DIRECT, likelihood.FAR]
    np.testing.assert_allclose(learnt[big], true[big], rtol=0.2)
    assert learnt[likelihood.MIDDLE] < 0.1


@pytest.mark.parametrize("noise_var", [1e-9, 1e-13])
def test_the_cloud_finds_the_posteriors_moments_from_far_off(noise_var):
    geometry, frame, _ = observed(scenario_with(users(power_db=[0])), [[3, 1]], noise_var)
    model, cloud = EchoModel(geometry), Cloud(frame.setup)
    suppose(model, SHARES * [1, *[noise_var * 1e8] * 6])
    cloud.pose[:2], cloud.cov[:2, :2] = [3.3, 0.8], 0.25 * np.eye(2)
    for _ in range(10):
        move_cloud(cloud, model, frame, 0)
    offsets = np.stack(np.meshgrid(*[np.linspace(-6, 6, 40)] * 2), axis=-1).reshape(-1, 2)
    poses = np.pad(cloud.pose[:2] + offsets * np.sqrt(cloud.cov.diagonal()[:2]), [(0, 0), (0, 2)])
    weigh_poses(model, frame, 0, poses, costs := np.zeros(len(poses)))
    weights = np.exp(costs.min() - costs)
    cov = np.cov(poses[:, :2].T, aweights=weights, ddof=0)
    assert cloud.settled
    assert np.all(np.abs(np.average(poses, axis=0, weights=weights) - cloud.pose)[:2] < 0.2 * np.sqrt(cov.diagonal()))
    np.testing.assert_allclose(cloud.cov[:2, :2], cov, atol=0.25 * cov.max())
