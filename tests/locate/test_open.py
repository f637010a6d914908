import numpy as np
import pytest
from scipy.optimize import least_squares, minimize

from rx_pipeline.front.frames.clocks import share_clock
from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import from_rows
from rx_pipeline.locate.open.fit import Fit
from rx_pipeline.locate.open.refine import refine
from rx_pipeline.locate.open.supposition import Supposition, cost_in_the_open
from rx_pipeline.locate.open.trilateration import Trilateration, trilaterate
from rx_pipeline.locate.search import RIDGE, Grid, Search, scan_area
from rx_pipeline.model import waveform
from rx_pipeline.model.band import scenario_band
from rx_pipeline.sounding import CLOCK, OK
from tests.helpers import SEARCH, coupling_of, observed, projection_residual, scenario_with, users

SPOTS_M = np.array([[3, 1], [-2, 4], [5, -6], [-7, -7]], float)


@pytest.mark.parametrize("user", range(4))
def test_trilateration_matches_weighted_least_squares_on_shuffled_delays(user):
    geometry, frame, _ = observed(scenario_with(), SPOTS_M, 1e-11)
    random = np.random.default_rng(user)
    deviation = random.uniform(0.003, 0.02, 6)
    delays = geometry.delay_samples(SPOTS_M[user]) + deviation * random.normal(size=6)
    shuffle = [2, 0, 1, 4, 3, 5]
    frame.lines.delay[user], frame.lines.delay_var[user] = delays[shuffle], deviation[shuffle] ** 2
    trilaterate(work := Trilateration(frame.setup, refined=False), frame, user)
    best = least_squares(lambda spot: (geometry.delay_samples(spot) - delays) / deviation, SPOTS_M[user])
    np.testing.assert_allclose(work.pose[:2], best.x, atol=1e-5)
    np.testing.assert_allclose(work.cov[:2, :2], np.linalg.inv(best.jac.T @ best.jac), rtol=1e-3)


@pytest.mark.parametrize("settings", [{}, SEARCH], ids=["position", "with time offset"])
def test_the_joint_fit_matches_scipy(settings):
    scenario = scenario_with(settings, {"pilots.symbols": 6, "radio.null_subcarriers": [-16, 4]})
    geometry, frame, channel = observed(scenario, SPOTS_M, 1e-13)
    pilots, each = waveform.pilot_matrix(scenario), frame.setup.unknowns

    def residual(poses):
        poses, parts = poses.reshape(4, each), []
        delays = geometry.delay_samples(poses[:, :2]) + poses[:, 2:].sum(1, keepdims=True)
        atoms = scenario_band(scenario).steering(delays) * waveform.occupied(scenario)
        for guide, antennas in enumerate(geometry.antennas_by_guide()):
            design = np.einsum("kp,knl->plkn", pilots, atoms[:, antennas]).reshape(-1, 12)
            heard = (pilots.T @ channel[:, guide]).ravel()
            parts.append(heard - design @ np.linalg.lstsq(design, heard)[0])
        return np.concatenate(parts).view(float) / np.sqrt(1e-13 / 2)

    best = least_squares(residual, np.pad(SPOTS_M, [(0, 0), (0, each - 2)]).ravel(), jac="3-point")
    cov = np.linalg.inv(best.jac.T @ best.jac)
    fit = Fit(frame.setup, frame.measured, coupling_of(scenario, 1e-13).weight)
    fit.pose[:, :2] = SPOTS_M + 0.3
    assert refine(fit, frame, 0) == pytest.approx(best.cost, abs=2)  # the gains' prior adds about one
    assert np.abs((fit.pose[:, :each].ravel() - best.x) / np.sqrt(cov.diagonal())).max() < 0.1
    np.testing.assert_allclose(fit.cov["real"].reshape(len(cov), -1)[:, : len(cov)], cov, atol=0.02 * cov.max())


@pytest.mark.parametrize("late", [[0.0, 0], [0.02, 0], [-0.01, -0.01]])
def test_a_supposed_step_costs_the_least_sum_of_the_misfit_and_the_distance_from_the_track(late):
    geometry, frame, _ = observed(scenario := scenario_with(), SPOTS_M, 1e-11)
    heard, expected_m = from_rows(frame.message[0], scenario.radio.subcarriers), np.add(SPOTS_M[0], [0.08, -0.06])

    def plain(spot_m):
        delays = geometry.delay_samples(spot_m).reshape(2, 3)
        left = [projection_residual(scenario, heard[guide], delays[guide] + late[guide]) for guide in range(2)]
        return np.sum(np.abs(left) ** 2) / 1e-11 + np.sum((spot_m - expected_m) ** 2) / (2 * 0.03**2)

    work, least = Supposition(frame), minimize(plain, expected_m, method="Nelder-Mead").fun
    work.pose[:2], frame.fixes.expected_var_m2[0] = expected_m, 0.03**2
    assert cost_in_the_open(work, frame, 0, np.array(late)) == pytest.approx(least, abs=0.5)


@kernel
def scan_first_user(search, frame):
    return scan_area(search, frame.setup, frame.message[0])


def test_the_area_search_scores_cells_by_projected_energy():
    scenario = scenario_with(users(power_db=[0]))
    geometry, frame, channel = observed(scenario, SPOTS_M[:1], 1e-11)
    search = Search(frame.setup, Grid(geometry, frame.setup))
    scan_first_user(search, frame)
    cells_m, whole = search.grid.cell_m.reshape(-1, 2), np.sum(np.abs(channel) ** 2)
    for cell in range(0, len(cells_m), 17):
        delays = np.rint(geometry.delay_samples(cells_m[cell]) * 8).reshape(2, 3) / 8
        left = sum(np.sum(np.abs(projection_residual(scenario, channel[0, g], delays[g])) ** 2) for g in range(2))
        assert search.captured[cell] == pytest.approx(whole - left, abs=0.03 * whole)
    assert np.linalg.norm(cells_m[search.captured.argmax()] - SPOTS_M[0]) < 0.5


def test_the_area_search_gives_each_cell_its_best_time_offset():
    scenario = scenario_with(users(power_db=[0]), SEARCH)
    geometry, frame, channel = observed(scenario, SPOTS_M[:1], 1e-11)
    search = Search(frame.setup, Grid(geometry, frame.setup))
    scan_first_user(search, frame)
    cells_m, reach = search.grid.cell_m.reshape(-1, 2), 8 * frame.setup.offset_range
    offset_bins, ridge = np.arange(-reach, reach + 1, 2), RIDGE * frame.setup.used * np.eye(3)
    for cell in range(0, len(cells_m), 17):
        bins = np.rint(geometry.delay_samples(cells_m[cell]) * 8) + offset_bins[:, None]
        atoms = scenario_band(scenario).steering(bins / 8).reshape(len(bins), 2, 3, -1)
        seen = atoms.conj() @ channel[0, ..., None]
        captured = (seen.conj().mT @ np.linalg.solve(atoms.conj() @ atoms.mT + ridge, seen)).real.sum(axis=(1, 2, 3))
        assert search.captured[cell] == pytest.approx(captured.max(), rel=1e-6)
        assert search.offset_bins[cell] == offset_bins[captured.argmax()]


def test_a_shared_clock_is_generalised_least_squares_without_the_user_who_disagrees():
    _, frame, _ = observed(scenario_with(SEARCH), SPOTS_M, 1e-11)
    random, fixes = np.random.default_rng(0), frame.fixes
    roots = random.normal(size=(4, 3, 5))
    fixes.status[:], fixes.cov[:, :3, :3], fixes.pose[:, :3] = OK, roots @ roots.mT, random.normal(size=(4, 3))
    fixes.pose[3, 2] += 50
    ties = [np.eye(7)[[2 * user, 2 * user + 1, 6]] for user in range(3)]
    weighted = [tie.T @ np.linalg.inv(cov[:3, :3]) for tie, cov in zip(ties, fixes.cov, strict=False)]
    cov = np.linalg.inv(sum(left @ tie for left, tie in zip(weighted, ties, strict=True)))
    best = cov @ sum(left @ pose[:3] for left, pose in zip(weighted, fixes.pose, strict=False))
    share_clock(frame)
    assert fixes.status.tolist() == [OK, OK, OK, CLOCK]
    np.testing.assert_allclose(fixes.pose[:3, :3], [tie @ best for tie in ties])
    np.testing.assert_allclose(fixes.cov[:3, :3, :3], [tie @ cov @ tie.T for tie in ties])
