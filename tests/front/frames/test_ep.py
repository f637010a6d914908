import numpy as np

from rx_pipeline.front.frames import ep
from rx_pipeline.jit.lanes import from_rows, to_rows
from rx_pipeline.sounding import OK
from tests.helpers import coupling_of, noise, observed, scenario_with

SPOTS_M = [[3, 1], [-2, 4], [5, -6], [0, 0]]


def plain_message(coupling, seen, prior, prior_var):
    """The textbook's form: the linear posterior, and then the prior divided out."""
    precision = coupling.weight
    cov = np.linalg.inv(precision + np.diag(1 / prior_var))
    mean = cov @ (precision @ seen + prior / prior_var[:, None])
    var = cov.diagonal().real
    message_var = 1 / (1 / var - 1 / prior_var)
    return message_var[:, None] * (mean / var[:, None] - prior / prior_var[:, None]), message_var


def sent(frame):
    return from_rows(frame.message, 32).reshape(4, -1), frame.message_var


def test_two_passes_match_the_plain_formulas():
    _, frame, channel = observed(scenario := scenario_with({"pilots.symbols": 5}), SPOTS_M, 1e-12)
    coupling = coupling_of(scenario, 1e-12)
    seen, messages = channel.reshape(4, -1), ep.Ep(frame.setup, coupling)
    power = np.mean(np.abs(seen) ** 2, axis=1) - 1e-12 * coupling.cov.diagonal().real
    ep.first_message(messages, frame)
    mean, var = plain_message(coupling, seen, 0 * seen, power)
    np.testing.assert_allclose(sent(frame)[0], mean, atol=1e-12)
    np.testing.assert_allclose(sent(frame)[1], var, rtol=1e-6)

    denoised, denoised_var = seen + 1e-7 * noise(np.random.default_rng(1), 4, 64), var * [0.1, 0.2, 0.05, 1.5]
    frame.fixes.channel[:] = to_rows(denoised.reshape(4, 2, 32))
    frame.fixes.status[:], frame.fixes.channel_var[:] = OK, denoised_var
    prior_var = 1 / (1 / denoised_var - 1 / var)
    prior = prior_var[:, None] * (denoised / denoised_var[:, None] - mean / var[:, None])
    prior[3], prior_var[3] = 0, power[3]  # a negative precision keeps the old prior
    ep.next_message(messages, frame)
    new_mean, new_var = plain_message(coupling, seen, prior, prior_var)
    np.testing.assert_allclose(sent(frame)[0], ep.DAMPING * new_mean + (1 - ep.DAMPING) * mean, atol=1e-12)
    np.testing.assert_allclose(sent(frame)[1], ep.DAMPING * new_var + (1 - ep.DAMPING) * var, rtol=1e-6)


def test_orthogonal_pilots_need_no_loop_as_each_message_is_the_measured_channel():
    _, frame, channel = observed(scenario := scenario_with({"pilots.sequence": "dft"}), SPOTS_M, 1e-12)
    frame.message[:], coupling = to_rows(0 * channel), coupling_of(scenario, 1e-12)
    ep.first_message(ep.Ep(frame.setup, coupling), frame)
    assert coupling.noise_gain < ep.COUPLING
    np.testing.assert_allclose(sent(frame)[0], channel.reshape(4, -1))
    np.testing.assert_allclose(sent(frame)[1], 1e-12 / 8)
