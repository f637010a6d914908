import numpy as np
import pytest

from rx_pipeline import Receiver
from rx_pipeline.sounding import ABSENT, AMBIGUOUS, OK
from rx_pipeline.track import kalman
from tests.helpers import observed, scenario_with, simulate, solve_tracks, users

FIX_COV = np.array([[4e-4, 1e-4], [1e-4, 1e-4]])


@pytest.fixture
def follow():
    _, frame, _ = observed(scenario_with(users(power_db=[0])), [[0, 0]], 1e-10)
    tracks = kalman.Tracks(1)

    def step(fix_m, elapsed_s=0.01, status=OK, cov=FIX_COV):
        frame.fixes.status[0] = ABSENT if fix_m is None else status
        frame.fixes.pose[0, :2], frame.fixes.cov[0, :2, :2] = 0 if fix_m is None else fix_m, cov
        frame.elapsed_s[0] = elapsed_s
        kalman.follow(tracks, frame, 0, 1.0, held=False)
        return (tracks.filters.mean[0].copy(), tracks.filters.cov[0, :, :4].copy()) if tracks.alive[0] else None

    return step


def test_it_is_a_kalman_filter(follow):
    random, dt = np.random.default_rng(0), 0.01
    fixes = np.outer(np.arange(50) * dt, [1, -0.5]) + random.multivariate_normal([0, 0], FIX_COV, 50)
    move = np.kron([[1, dt], [0, 1]], np.eye(2))
    drive = kalman.AGILITY_M2_S3 * np.kron([[dt**3 / 3, dt**2 / 2], [dt**2 / 2, dt]], np.eye(2))
    state, cov = follow(fixes[0])
    for fix in fixes[1:]:
        state, cov = move @ state, move @ cov @ move.T + drive
        gain = cov[:, :2] @ np.linalg.inv(cov[:2, :2] + FIX_COV)
        state, cov = state + gain @ (fix - state[:2]), cov - gain @ cov[:2]
        ours = follow(fix)
        np.testing.assert_allclose(ours[0], state, atol=1e-9)
        np.testing.assert_allclose(ours[1], cov, atol=1e-9)


def test_strays_absences_and_jumps(follow):
    for step in range(100):
        follow([step * 0.01, 0])
    assert follow([5, 5])[0][:2] == pytest.approx([1.00, 0], abs=1e-3)  # a stray is ignored
    assert follow(None, 0.5)[0][:2] == pytest.approx([1.50, 0], abs=1e-2)  # it coasts
    follow([1.51, 0])
    jumped = [follow([-4, 2])[0][0] for _ in range(kalman.MOST_STRAYS + 1)]
    assert jumped[-2:] == pytest.approx([1.55, -4], abs=0.02)
    assert follow(None, kalman.COAST_S + 0.1) is None


def test_the_first_good_fix_replaces_a_track_of_ambiguous_ones(follow):
    for _ in range(4):
        follow([7, 2], status=AMBIGUOUS, cov=8 * np.eye(2))
    assert follow([2, 2], cov=0.5 * np.eye(2))[0][:2].tolist() == [2, 2]
    assert 2 < follow([3, 2], cov=0.25 * np.eye(2))[0][0] < 2.7  # later ones are averaged


def test_tracks_halve_the_error_at_sharp_corners_too():
    for phase in True, False:
        sharp = scenario_with({"user.turn_s": 0, "user.sway_m": 0, "receiver.carrier_phase": phase}, base="demo")
        tracks = solve_tracks(Receiver(sharp), simulate(sharp, 13_000))  # time for everyone to turn
        assert np.all(np.mean(tracks.error_m**2, axis=0) < np.mean(tracks.fix_error_m**2, axis=0) / 4)
