import numpy as np

from rx_pipeline.model.band import scenario_band
from rx_pipeline.track.gains import OVERLAP_STEPS, Gains, weigh_in_the_open
from tests.helpers import observed, scenario_with


def test_the_gram_matrix_of_close_paths_is_near_the_true_one_and_never_indefinite():
    scenario, random = scenario_with(), np.random.default_rng(0)
    geometry, latest, _ = observed(scenario, np.zeros((4, 2)), noise_var=1.0)
    gains = Gains(latest.setup)
    for delays in 5 + random.uniform(0, 0.5, (200, 6)):
        latest.fixes.slack[0] = delays - geometry.delay_samples(np.zeros(2))
        weigh_in_the_open(gains, latest, 0)
        atoms = scenario_band(scenario).steering(delays[:3])
        np.testing.assert_allclose(
            np.abs(gains.gram[:3]), np.abs(atoms.conj() @ atoms.T), atol=1.4 * 32 / OVERLAP_STEPS
        )
        assert np.linalg.eigvalsh(gains.gram[:3]).min() > -1e-9
