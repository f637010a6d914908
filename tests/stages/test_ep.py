import numpy as np

from rx_pipeline.jit.lanes import from_rows, to_rows
from rx_pipeline.stages import ep
from rx_pipeline.stages.frame import OK
from tests.helpers import noise, observed, scenario_with

SPOTS_M = [[3, 1], [-2, 4], [5, -6], [0, 0]]


def plain_message(frame, seen, prior, prior_var):
    """The textbook's form: the linear posterior, and then the prior divided out."""
    precision = frame.pilot_gram / frame.noise_var
    cov = np.linalg.inv(precision + np.diag(1 / prior_var))
    mean = cov @ (precision @ seen + prior / prior_var[:, None])
    var = cov.diagonal().real
    message_var = 1 / (1 / var - 1 / prior_var)
    return message_var[:, None] * (mean / var[:, None] - prior / prior_var[:, None]), message_var


def sent(frame):
    return from_rows(frame.extrinsic.channel, 32).reshape(4, -1), 1 / frame.extrinsic.weight.diagonal().real


def test_two_passes_match_the_plain_formulas():
    _, frame, channel = observed(scenario_with({"pilots.symbols": 5}), SPOTS_M, 1e-12)
    seen, messages = channel.reshape(4, -1), ep.make_ep(frame)
    power = np.mean(np.abs(seen) ** 2, axis=1) - 1e-12 * frame.pilot_cov.diagonal().real
    ep.first_message(messages, frame)
    mean, var = plain_message(frame, seen, 0 * seen, power)
    np.testing.assert_allclose(sent(frame)[0], mean, atol=1e-12)
    np.testing.assert_allclose(sent(frame)[1], var, rtol=1e-6)

    denoised, denoised_var = seen + 1e-7 * noise(np.random.default_rng(1), 4, 64), var * [0.1, 0.2, 0.05, 1.5]
    frame.fixes.channel[:] = to_rows(denoised.reshape(4, 2, 32))
    frame.fixes.status[:], frame.fixes.channel_var[:] = OK, denoised_var
    prior_var = 1 / (1 / denoised_var - 1 / var)
    prior = prior_var[:, None] * (denoised / denoised_var[:, None] - mean / var[:, None])
    prior[3], prior_var[3] = 0, power[3]  # a negative precision keeps the old prior
    ep.next_message(messages, frame)
    new_mean, new_var = plain_message(frame, seen, prior, prior_var)
    np.testing.assert_allclose(sent(frame)[0], ep.DAMPING * new_mean + (1 - ep.DAMPING) * mean, atol=1e-12)
    np.testing.assert_allclose(sent(frame)[1], ep.DAMPING * new_var + (1 - ep.DAMPING) * var, rtol=1e-6)


def test_orthogonal_pilots_need_no_loop():
    _, frame, channel = observed(scenario_with({"pilots.sequence": "dft"}), SPOTS_M, 1e-12)
    frame.extrinsic.channel[:] = to_rows(0 * channel)
    ep.first_message(messages := ep.make_ep(frame), frame)
    assert not messages.coupled
    np.testing.assert_array_equal(sent(frame)[0], channel.reshape(4, -1))
    np.testing.assert_allclose(sent(frame)[1], 1e-12 / 8)
