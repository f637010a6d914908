import numpy as np

from rx_pipeline.numerics.gaussian import observe
from rx_pipeline.track.hindsight import note_revision
from rx_pipeline.track.state import PLACE, PhaseFilters
from tests.helpers import observed, scenario_with, users


def test_a_revision_is_what_an_update_does_to_the_antennas_constants_and_their_variance():
    _, latest, _ = observed(scenario_with(users(power_db=[0])), [[0, 0]], 1.0)
    work, random = PhaseFilters(latest.setup, 1, 28e9, in_echoes=False), np.random.default_rng(0)
    filters, size = work.filters, work.filters.mean.shape[1]
    filters.cov[0, :, :size] = before = np.cov(random.normal(size=(size, 100)))
    filters.design[:2], filters.innovation[:2], filters.noise[:2, :2] = (
        random.normal(size=(2, size)),
        [1, -2],
        np.eye(2),
    )
    work.after[:] = random.normal(size=(6, 3))
    constants = np.eye(size)[work.first_phase :]  # a path's phase, plus k times its range
    constants[:, PLACE : PLACE + 3] = work.after
    differences = -np.diff(constants, axis=0)
    observe(filters, 0, 2, np.inf)
    note_revision(work, latest.setup, 0, 2)
    np.testing.assert_allclose(work.revision[0, :5], differences @ filters.mean[0])
    lost = differences @ (before - filters.cov[0, :, :size]) @ differences.T
    np.testing.assert_allclose(work.revision_var[0], np.trace(lost))
