"""What the evidence says is wrong, and what that means for the fixes.

A finding must be both sure and large enough to matter. Once made, it stays until its evidence has at least halved.
"""

import math

import numpy as np
from scipy.special import chdtri

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import at
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.locate.budget import close_budget
from rx_pipeline.locate.sensitivity import Sensitivity
from rx_pipeline.numerics.linalg import power
from rx_pipeline.numerics.small import assign_matrix, cholesky, inner, solve_by_root, total_of
from rx_pipeline.paths import Setup, antenna_count
from rx_pipeline.sounding import AMBIGUOUS, OK, UNEXPLAINED, Soundings
from rx_pipeline.watch.evidence import Evidence
from rx_pipeline.watch.residuals import tolerated_var

DEAD, MISMATCH, RESPONSE, UNMODELLED, IMAGE, KINDS = range(6)  # an image is a front end's to find
LEAST_WEIGHT = 3.0  # of observations
FEW_PLACES = 2.0  # in a memory: such a user stands
FALSE_FINDING = 1e-6  # the chance of one, in a memory's length
HARMLESS = 0.3  # a delay error of this many of one observation's deviations
WIDEST_ERROR = 2.0  # samples: the prior's deviation for a delay error of a faulty site
GROSS_ERROR = 0.7  # samples: beyond this a fix may be anywhere
DEAD_SNR, DEAD_SHARE = 0.25, 0.02  # a dead waveguide is below both; the second is of the best one's SNR
LEAST_DIRECT = 0.2  # of a waveguide's power
LEAST_ECHOES = 0.02  # of the power: a smaller leftover is rather a path out of place
HIDDEN = 25.0  # a path out of place moves the fix, which hides about this many times the variance that shows
HIDDEN_IF_SLIGHT = 4.0  # the same for errors too small to be a fault, which all paths have


class Findings(Struct):
    biased: bool = variable(start=False)  # whether the delay errors show, be they ever so small
    misfits: bool = variable(start=False)  # whether the site as a whole does not fit
    gross: bool = variable(start=False)  # and so badly that no error can be stated
    too_few: bool = variable(start=False)  # whether the antennas that are heard cannot fix a pose

    def __init__(self, setup: Setup, users: int) -> None:
        antennas = setup.antennas
        self.found = np.zeros((KINDS, setup.guides), np.bool_)
        self.delay_error = np.zeros(antennas)  # the estimate, in samples
        self.misfitting = np.zeros(users, np.bool_)  # whether this user's own residuals have lately not fitted
        self.widening = np.ones(users)  # the variance that its residuals show, over what the model expects
        self.bias_limit = chdtri(antennas, FALSE_FINDING)
        self.precision = np.zeros((antennas, antennas))  # of the delay errors
        self.root = np.zeros((antennas, antennas))
        self.prior_var = np.zeros(antennas)
        self.sensitivity = Sensitivity(setup)


@kernel
def draw_conclusions(findings: Findings, evidence: Evidence, latest: Soundings) -> None:
    setup = latest.setup
    weight, found = total_of(evidence.weight), findings.found
    strictness = (0.4 if evidence.in_echoes else 0.5) if findings.misfits else 1.0  # a room learns to excuse a fault
    _judge_users(findings, evidence)
    if weight < LEAST_WEIGHT:
        return
    _find_dead(findings, evidence, setup, weight)
    shown = _weigh_delay_errors(findings, evidence, setup, weight, 2 * latest.late_var)
    findings.biased = shown > findings.bias_limit * (1.0 if evidence.in_echoes else 0.5)
    bias = _weigh_delay_errors(findings, evidence, setup, weight, tolerated_var(setup) + 2 * latest.late_var) / (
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
        lost |= heard and _direct_share(evidence, setup, guide) / weight * strictness < LEAST_DIRECT * setup.blend**2
    unmodelled = not (evidence.in_echoes or biased or rippled) and leftover - 1 > 1.5 * strictness
    reverberant = evidence.spilt > LEAST_ECHOES * weight
    findings.misfits = biased or rippled or lost or scattered or unmodelled
    findings.gross = lost or (findings.misfits and evidence.in_echoes)  # there, only a gross fault shows at all
    for antenna in range(setup.antennas):
        findings.gross |= biased and abs(findings.delay_error[antenna]) > GROSS_ERROR
    for guide in range(setup.guides):
        found[RESPONSE, guide] &= not lost
        found[UNMODELLED, guide] = unmodelled and reverberant and not lost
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
        single_var = weight / (abs(evidence.information[antenna, antenna]) + 1e-9)
        findings.prior_var[antenna] = min(
            HARMLESS**2 * single_var + 2 * setup.survey_var[antenna] + tolerated, WIDEST_ERROR**2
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


@kernel
def qualify_fix(findings: Findings, latest: Soundings, user: int) -> None:
    """Closes a fix's error budget, and degrades the fix if the findings cast doubt on it."""
    fixes, doubted = latest.fixes, findings.misfits or findings.misfitting[user]
    scatter = 1.0 if fixes.status[user] == UNEXPLAINED else findings.widening[user]  # its own inflation covers that
    scatter *= HIDDEN if doubted and not findings.found[UNMODELLED, 0] else 1.0
    biased, lost = findings.misfits or findings.biased, findings.gross or findings.too_few
    close_budget(findings.sensitivity, latest, user, scatter, findings.delay_error, biased, lost)
    if fixes.status[user] == OK and (doubted or findings.too_few):
        fixes.status[user] = UNEXPLAINED if doubted else AMBIGUOUS
