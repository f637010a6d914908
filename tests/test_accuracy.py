"""The whole receiver against the Cramér-Rao bound. With 1000 fixes, a gap is uncertain by 0.15 dB."""

import numpy as np
import pytest

from rx_pipeline import BadInput
from rx_pipeline.model import waveform
from rx_pipeline.receiver import Receiver
from sim_source.studies.trials import Trials, run_trials, score
from tests.helpers import (
    ANYWHERE,
    IN_A_ROOM,
    ROOM,
    SEARCH,
    WALK,
    coverage,
    gap_db,
    oversize,
    scenario_with,
    simulate,
    solve_all,
    users,
)

FREE = {"receiver.clock": "free"}
CASES = {
    "anywhere": {},
    "weak": {"simulation.tx_power_dbm": -10},
    "very strong": {"simulation.tx_power_dbm": 50},
    "close paths": {"waveguide.refractive_index": 0.714},
    "short pilots": {"pilots.symbols": 4},  # these frames hold mix-ups that need pairs taken out
    "near and far": users(power_db=[30, 0, 0, 30]),
    "near and far, short pilots": {"pilots.symbols": 4, **users(power_db=[30, 0, 0, 30])},
    "silent and shadowed": {"simulation.silent_users": 1, "simulation.shadowed_antennas": 1},
    "lossy guides": {"waveguide.loss_per_m": 0.1},
    "omp": {"receiver.delays": "omp"},
    "a described radio": {
        "waveguide.1.response_db": [-4, 0, 1, -3],
        "waveguide.2.response_deg": [20, -10, 0, 30],
        "waveguide.iq_image": [0.05, -0.1],
    },
    "a weak channel": {"waveguide.2.fault.gain_db": -29},
    "a loud channel, free clocks": FREE | {"waveguide.1.fault.gain_db": 40},
    "dc": {"simulation.dc_dbm": -60},
    "16 bits and nulls": {"simulation.full_scale_dbm": -40, "radio.null_subcarriers": [-16, 0, 5, 15]},
    "free clocks": FREE | users(time_offset_s=[1e-8, -1e-8, 5e-9, 0], frequency_offset_hz=[28e3, -28e3, 5e4, 0]),
    "searched": SEARCH | {"simulation.start_sample": 100, "simulation.sample_clock_ppm": 20},
    "searched and weak": SEARCH | {"simulation.start_sample": 100, "simulation.tx_power_dbm": -10},
}


def assert_at_the_bound(trials):
    assert np.array_equal(trials.status != "absent", trials.sending)
    assert abs(gap_db(trials)) < 0.5
    assert np.nanmax(trials.error_m / trials.bound_m) < 5
    assert 0.92 < coverage(trials) < 0.98


@pytest.mark.parametrize("case", CASES)
def test_at_the_bound(case):
    assert_at_the_bound(run_trials(scenario_with(ANYWHERE, CASES[case]), 500))


def random_scenario(seed):
    """Two to four walls with two to five antennas each. It is drawn again until it is a valid scenario."""
    random = np.random.default_rng(seed)
    while True:
        half_m, guides, count = random.uniform(5, 12, 2), [], int(random.integers(2, 7))
        for wall in range(random.integers(2, 5)):
            axis, height = wall % 2, random.uniform(2.5, 4)
            across = (half_m[1 - axis] + random.uniform(0.5, 3)) * (1 if wall < 2 else -1)
            along = np.linspace(-1.3, 1.3, random.integers(4, 8))[:-1] * half_m[axis]
            spots = [[*np.roll([a + random.uniform(-1, 1), across], axis).tolist(), height] for a in along]
            guides.append({"sink_m": spots[0], "antennas_m": spots[1:], "refractive_index": random.uniform(1.2, 1.7)})
        sizes = {"radio.subcarriers": int(random.choice([32, 48, 64, 128])), "radio.cyclic_prefix": 24}
        pilots = {"pilots.symbols": count + 4, "pilots.sequence": str(random.choice(["dft", "zadoff-chu"]))}
        area = {"area.x_m": [-half_m[0], half_m[0]], "area.y_m": [-half_m[1], half_m[1]], "area.user_height_m": 1}
        try:
            return scenario_with(
                {"waveguide": guides, "simulation.seed": seed}, sizes, pilots, area, users(power_db=[0] * count)
            )
        except BadInput:
            continue


@pytest.mark.parametrize("seed", range(12))
def test_at_the_bound_on_random_sites(seed):
    scenario = random_scenario(seed)
    assert_at_the_bound(run_trials(scenario, 1500 // len(scenario.users)))


@pytest.mark.parametrize("base", ["scheme1", "scheme2", "scheme3", "scheme4", "multi-bs"])
def test_the_papers_method_is_within_a_decibel_at_the_papers_spots(base):
    result = score(run_trials(scenario_with({"receiver.refine": False}, base=base), 300))
    assert 20 * np.log10(result.position_rmse_m / result.position_bound_m) < 1
    assert result.channel_nmse_db - result.channel_bound_db < 1


def test_ep_feedback_is_what_separates_badly_conditioned_pilots():
    scenario = scenario_with(ANYWHERE, {"receiver.refine": False, "pilots.symbols": 5})
    once, settled = (score(run_trials(scenario, 200, passes)).position_median_m for passes in (1, 20))
    assert settled < 0.7 * once


def test_the_channel_beats_least_squares_and_knows_its_error():
    trials = run_trials(scenario := scenario_with(), 1000)
    pilots = waveform.pilot_matrix(scenario)
    least_squares_var = 1e-9 * np.linalg.inv(pilots @ pilots.conj().T).diagonal().real.mean()
    assert 10 * np.log10(least_squares_var / trials.channel[0].mean()) > 9.3
    np.testing.assert_allclose(trials.channel_var.mean(axis=0), trials.channel[0].mean(axis=0), rtol=0.05)
    result = score(trials)
    assert result.gain_nmse_db == pytest.approx(result.gain_bound_db, abs=0.2)


@pytest.mark.parametrize("extra", [{}, {"simulation.silent_users": 1, "simulation.tx_power_dbm": -5}])
def test_echoes_are_modelled(extra):
    room = ANYWHERE | ROOM | extra | {"area.user_height_m": 1, "radio.cyclic_prefix": 32, "radio.subcarriers": 64}
    plain, modelled = (run_trials(scenario_with(room, {"receiver.echoes": echoes}), 60) for echoes in (False, True))
    assert np.array_equal(modelled.status != "absent", modelled.sending)
    assert np.nanmedian(modelled.error_m) < min(0.2, 0.8 * np.nanmedian(plain.error_m))
    assert coverage(modelled) > 0.88
    assert oversize(modelled.deviations) < 1.5
    assert score(modelled).channel_nmse_db < score(plain).channel_nmse_db - 4


def test_unmodelled_echoes_are_degraded_not_confidently_wrong():
    trials = run_trials(scenario_with(ANYWHERE, ROOM, {"area.user_height_m": 1}), 60)
    assert np.all(trials.status == "degraded")
    assert coverage(trials) > 0.9
    assert oversize(trials.deviations) < 2.5


@pytest.mark.parametrize(
    "prior", [{"area.user_height_sd_m": 0.3}, {"waveguide.survey_sd_m": 0.03}], ids=["height", "survey"]
)
@pytest.mark.parametrize("settings", [{}, FREE, {"pilots.sequence": "dft"}], ids=["joint", "free", "each alone"])
def test_uncertain_heights_and_surveys_enter_the_ellipse_and_the_bound(prior, settings):
    """Each seed builds the site anew, with other heights or other errors."""
    scenarios = [scenario_with(ANYWHERE, prior, settings, {"simulation.seed": seed}) for seed in range(40)]
    trials = Trials(
        *(np.concatenate(part, axis=-2) for part in zip(*(run_trials(s, 5) for s in scenarios), strict=True))
    )
    assert 0.91 < coverage(trials) < 0.98
    assert -0.6 < gap_db(trials) < 1.2  # the bound lets users share what they learn of the antennas
    assert np.median(trials.bound_m) > 1.2 * np.median(run_trials(scenario_with(ANYWHERE, settings), 50).bound_m)


def test_a_noisy_waveguide_counts_for_less():
    noisy, quiet = (run_trials(scenario_with(ANYWHERE, {"waveguide.2.fault.noise_db": db}), 200) for db in (15, 0))
    assert 0.92 < coverage(noisy) < 0.98
    assert np.median(noisy.error_m) < 3.5 * np.median(quiet.error_m)  # equal weights would cost over four times


def test_users_who_may_have_taken_each_others_paths_are_ambiguous():
    trials = run_trials(scenario_with(ANYWHERE, {"pilots.symbols": 4, "simulation.tx_power_dbm": -3}), 1000)
    assert np.mean((trials.status == "ok") & (trials.deviations > 25)) <= 0.002
    assert np.mean(trials.status == "ok") >= 0.8


@pytest.mark.parametrize("power_dbm", [5, 30])
@pytest.mark.parametrize("rate_hz", [50e6, 100e6])
def test_the_echo_model_holds_without_a_room(power_dbm, rate_hz):
    open_air = WALK | FREE | {"simulation.tx_power_dbm": power_dbm, "radio.sample_rate_hz": rate_hz}
    batch = simulate(scenario_with(open_air, base="demo"), 300)
    plain, modelled = (
        solve_all(Receiver(scenario_with(open_air, {"receiver.echoes": on}, base="demo")), batch, skip=150)
        for on in (False, True)
    )
    assert np.median(modelled.error_m) < 1.5 * np.median(plain.error_m)
    assert (modelled.wild < 0.005, modelled.coverage > 0.9) == (True, True)
    assert oversize(modelled.deviations) < 2


def test_echoes_beyond_the_prefix_are_not_taken_for_a_far_carrier_offset():
    scenario = scenario_with(WALK, IN_A_ROOM, FREE, {"simulation.room.reflection": 0.45}, base="demo")
    receiver = Receiver(scenario)
    fixes = [fix for samples in simulate(scenario, 150).samples for fix in receiver.process(samples).users]
    assert max(abs(fix.frequency_offset_hz) for fix in fixes) < 20e3
