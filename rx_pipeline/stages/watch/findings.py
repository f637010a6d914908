"""What the evidence says is wrong, and what that means for the fixes.

A finding must be both sure and large enough to matter. Once made, it stays until its evidence has at least halved.
"""

import math

import numpy as np
from scipy.special import chdtri

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, at
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.numerics.linalg import power
from rx_pipeline.numerics.small import assign_matrix, assign_values, cholesky, inner, solve_by_root, total_of
from rx_pipeline.stages.frame import ABSENT, AMBIGUOUS, OK, UNEXPLAINED, Frame
from rx_pipeline.stages.locate.sensitivity import Sensitivity, allow_for_shift, find_shift, make_sensitivity
from rx_pipeline.stages.locate.verdict import widen
from rx_pipeline.stages.setup import Setup, X, Y, antenna_count, area_var_m2
from rx_pipeline.stages.watch.evidence import Evidence
from rx_pipeline.stages.watch.look import tolerated_var

DEAD, MISMATCH, RESPONSE, UNMODELLED, IMAGE, KINDS = range(6)
LEAST_WEIGHT = 3.0  # of looks
FEW_PLACES = 2.0  # in a memory: such a user stands
FALSE_FINDING = 1e-6  # the chance of one, in a memory's length
HARMLESS = 0.3  # a delay error of this many of one look's deviations
WIDEST_ERROR = 2.0  # samples: the prior's deviation for a delay error of a faulty site
GROSS_ERROR = 0.7  # samples: beyond this a fix may be anywhere
DEAD_SNR, DEAD_SHARE = 0.25, 0.02  # a dead waveguide is below both; the second is of the best one's SNR
LEAST_DIRECT = 0.2  # of a waveguide's power
LEAST_ECHOES = 0.02  # of the power: a smaller leftover is rather a path out of place
LEAST_IMAGE = 0.2  # of the noise
HIDDEN = 25.0  # a path out of place moves the fix, which hides about this many times the variance that shows
HIDDEN_IF_SLIGHT = 4.0  # the same for errors too small to be a fault, which all paths have


class Findings(Struct):
    found: Array  # (KINDS, guides)
    delay_error: Array  # (antennas,): the estimate, in samples
    misfitting: Array  # (users,): whether this user's own looks have lately not fitted
    widening: Array  # (users,): the variance that its looks show, over what the model expects
    bias_limit: float
    precision: Array  # (antennas, antennas): of the delay errors
    root: Array
    prior_var: Array  # (antennas,)
    sensitivity: Sensitivity
    leans: bool = variable(start=False)  # whether the delay errors show, be they ever so small
    misfits: bool = variable(start=False)  # whether the site as a whole does not fit
    gross: bool = variable(start=False)  # and so badly that no error can be stated
    too_few: bool = variable(start=False)  # whether the antennas that are heard cannot fix a pose


def make_findings(setup: Setup, users: int) -> Findings:
    antennas = setup.antennas
    return Findings(
        found=np.zeros((KINDS, setup.guides), np.bool_),
        delay_error=np.zeros(antennas),
        misfitting=np.zeros(users, np.bool_),
        widening=np.ones(users),
        bias_limit=chdtri(antennas, FALSE_FINDING),
        precision=np.zeros((antennas, antennas)),
        root=np.zeros((antennas, antennas)),
        prior_var=np.zeros(antennas),
        sensitivity=make_sensitivity(setup),
    )


@kernel
def draw_conclusions(findings: Findings, evidence: Evidence, setup: Setup) -> None:
    weight, found = total_of(evidence.weight), findings.found
    strictness = (0.4 if evidence.in_echoes else 0.5) if findings.misfits else 1.0  # a room learns to excuse a fault
    _judge_users(findings, evidence)
    for guide in range(setup.guides):
        found[IMAGE, guide] = _has_image(evidence, setup, guide, 0.5 if found[IMAGE, guide] else 1.0)
    if weight < LEAST_WEIGHT:
        return
    _find_dead(findings, evidence, setup, weight)
    shown = _weigh_delay_errors(findings, evidence, setup, weight, tolerated=0.0)
    findings.leans = shown > findings.bias_limit * (1.0 if evidence.in_echoes else 0.5)
    bias = _weigh_delay_errors(findings, evidence, setup, weight, tolerated_var(setup)) / (
        findings.bias_limit * strictness
    )
    scatter, leftover = total_of(evidence.excess_scatter) / weight, total_of(evidence.leftover) / weight
    scattered = (scatter - 1) / ((1 + 6 / math.sqrt(weight) + 10 / weight) * strictness) > 1
    # A room's learnt echoes take up much of a fault, but not of both signs at once.
    both = (
        bias > 0.25 and (_shared_scatter(evidence) - 1) / ((0.1 + 1 / math.sqrt(weight) + 3 / weight) * strictness) > 1
    )
    biased, rippled, lost = bias > 1 or (both and evidence.in_echoes), False, False
    leaves_more = evidence.in_echoes or leftover - 1 > 0.05 * strictness
    for guide in range(setup.guides):
        heard = evidence.snr[guide] > weight * strictness
        found[RESPONSE, guide] = (
            heard and leaves_more and not biased and _has_ripple(evidence, setup, guide, weight, strictness)
        )
        rippled |= found[RESPONSE, guide]
        lost |= heard and _direct_share(evidence, setup, guide) / weight * strictness < LEAST_DIRECT
    unmodelled = not (evidence.in_echoes or biased or rippled) and leftover - 1 > 1.5 * strictness
    roomy = evidence.spilt > LEAST_ECHOES * weight
    findings.misfits = biased or rippled or lost or scattered or unmodelled
    findings.gross = lost or (findings.misfits and evidence.in_echoes)  # there, only a gross fault shows at all
    for antenna in range(setup.antennas):
        findings.gross |= biased and abs(findings.delay_error[antenna]) > GROSS_ERROR
    for guide in range(setup.guides):
        found[RESPONSE, guide] &= not lost
        found[UNMODELLED, guide] = unmodelled and roomy and not lost
        found[MISMATCH, guide] = biased or lost or (findings.misfits and not (rippled or found[UNMODELLED, guide]))


@inline
def _shared_scatter(evidence: Evidence) -> float:
    """Leaves out the worst of the users who stand, since the echoes of one place can pass for a fault."""
    scatter, weight = total_of(evidence.excess_scatter), total_of(evidence.weight)
    least = scatter / weight
    for user in range(len(evidence.weight)):
        if evidence.places[user] < FEW_PLACES and evidence.weight[user] < weight / 2:
            least = min(least, (scatter - evidence.excess_scatter[user]) / (weight - evidence.weight[user]))
    return float(least)


@inline
def _judge_users(findings: Findings, evidence: Evidence) -> None:
    for user in range(len(evidence.weight)):
        weight, strictness = evidence.weight[user] + 1e-9, 0.5 if findings.misfitting[user] else 1.0
        scatter, chance = evidence.excess_scatter[user] / weight, 1 / math.sqrt(weight)
        findings.widening[user] = max(evidence.scatter[user] / weight - (1 if evidence.in_echoes else 3) * chance, 1.0)
        findings.misfitting[user] = scatter - 1 > (1.5 + 4 * chance + 4 * chance**2) * strictness
        if not evidence.in_echoes:  # there, a user's echoes may be stronger than the room's on average
            findings.misfitting[user] |= evidence.leftover[user] / weight - 1 > (0.3 + 1.5 * chance) * strictness
            if not (findings.misfits or findings.misfitting[user]):
                findings.widening[user] = 1 + HIDDEN_IF_SLIGHT * (findings.widening[user] - 1)


@inline
def _find_dead(findings: Findings, evidence: Evidence, setup: Setup, weight: float) -> None:
    best, heard_antennas, dead = 0.0, 0, findings.found[DEAD]
    for snr in evidence.snr:
        best = max(best, snr / weight)
    for guide in range(setup.guides):
        limit = min(DEAD_SNR, DEAD_SHARE * best) * (2 if dead[guide] else 1)
        chance = 4 / math.sqrt(setup.used * weight)
        dead[guide] = evidence.snr[guide] / weight < max(limit, chance) and best > 10 * chance
        heard_antennas += 0 if dead[guide] else antenna_count(setup, guide)
    findings.too_few = heard_antennas <= setup.unknowns


@kernel
def _weigh_delay_errors(findings: Findings, evidence: Evidence, setup: Setup, weight: float, tolerated: float) -> float:
    """How much better any delay errors explain the scores than harmless ones do, as a chi-square."""
    for antenna in range(setup.antennas):
        look_var = weight / (abs(evidence.information[antenna, antenna]) + 1e-9)
        findings.prior_var[antenna] = min(
            HARMLESS**2 * look_var + 2 * setup.survey_var[antenna] + tolerated, WIDEST_ERROR**2
        )
    harmless = _fit_delay_errors(findings, evidence)
    for antenna in range(setup.antennas):
        findings.prior_var[antenna] = WIDEST_ERROR**2
    return _fit_delay_errors(findings, evidence) - harmless


@kernel
def _fit_delay_errors(findings: Findings, evidence: Evidence) -> float:
    """Returns the chi-square that they explain."""
    assign_matrix(findings.precision, evidence.information)
    for antenna in range(len(evidence.score)):
        findings.precision[antenna, antenna] += 1 / findings.prior_var[antenna]
    cholesky(findings.root, findings.precision, len(evidence.score))
    solve_by_root(findings.delay_error, findings.root, evidence.score)
    return inner(findings.delay_error, evidence.score)


@inline
def _direct_share(evidence: Evidence, setup: Setup, guide: int) -> float:
    own = evidence.direct[setup.first_antenna[guide] : setup.first_antenna[guide + 1]]
    return total_of(own) / len(own)


@inline
def _has_ripple(evidence: Evidence, setup: Setup, guide: int, weight: float, strictness: float) -> bool:
    """Each subcarrier's squared mean score over its variance is one by chance, and `weight` at the most."""
    squares = 0.0
    for index in range(setup.subcarriers):
        squares += power(at(evidence.ripple[guide], index)) / (at(evidence.ripple_var[guide], index).real + 1e-200)
    return squares / setup.used > (3 + weight * (0.4 if evidence.in_echoes else 0.08)) * strictness


@inline
def _has_image(evidence: Evidence, setup: Setup, guide: int, strictness: float) -> bool:
    noise_values = evidence.noise_energy[guide]  # each has a variance of one
    explained = power(evidence.image[guide]) / (evidence.image_energy[guide] + 1e-30)
    return bool(explained > (LEAST_IMAGE * noise_values + 4 * setup.used) * strictness)


@kernel
def qualify_fixes(findings: Findings, frame: Frame) -> None:
    """Degrades the fixes that the findings cast doubt on, and widens their ellipses to match."""
    fixes = frame.fixes
    for user in range(len(fixes.status)):
        if fixes.status[user] == ABSENT:
            continue
        doubted, widening = findings.misfits or findings.misfitting[user], findings.widening[user]
        if fixes.status[user] != UNEXPLAINED and widening > 1:  # else the frame's own misfit has done it
            widen(frame, user, widening)
        if doubted and not findings.found[UNMODELLED, 0]:
            widen(frame, user, HIDDEN)
        if findings.misfits or findings.leans:
            assign_values(findings.sensitivity.delay_error, findings.delay_error)
            find_shift(findings.sensitivity, frame, user)
            allow_for_shift(findings.sensitivity, frame, user, variance=1.0)
            around = (fixes.cov[user, X, X] + fixes.cov[user, Y, Y]) / 2  # the shift's direction is uncertain too
            fixes.cov[user, X, X] += around
            fixes.cov[user, Y, Y] += around
        if findings.gross or findings.too_few:
            for axis in X, Y:
                fixes.cov[user, axis, axis] += 2 * area_var_m2(frame.setup, axis)
        if fixes.status[user] == OK and (doubted or findings.too_few):
            fixes.status[user] = UNEXPLAINED if doubted else AMBIGUOUS
