"""What the evidence says is wrong, and what that means for the fixes.

A finding must be both sure and large enough to matter. Once made, it stays until its evidence has at least halved.
"""

import math

import numpy as np
from scipy.special import chdtri

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.locate.budget import close_budget, set_doubt
from rx_pipeline.locate.sensitivity import Sensitivity
from rx_pipeline.numerics.small import assign_matrix, cholesky, fill_values, inner, solve_by_root, total_of
from rx_pipeline.paths import Setup, antenna_count
from rx_pipeline.sounding import AMBIGUOUS, OK, UNEXPLAINED, Soundings
from rx_pipeline.watch import evidence as column
from rx_pipeline.watch.changes import LEAST_SHOWN, Changes
from rx_pipeline.watch.evidence import WEIGHT, Evidence, dead_snr, lateness

LEAST_WEIGHT, ODD_WEIGHT = 3.0, 35.0  # of observations; with less than the second, odd places can look like a fault
PROVING_WEIGHT, PROVING_S = 25.0, 5.0  # either must have passed before fixes are believed again after a step or a jump
FALSE_FINDING = 1e-6  # the chance of one, in a memory's length
LATE_LIMIT = float(chdtri(1, FALSE_FINDING))
NOTABLE_BIAS, SCATTER_AS_BIAS = 0.2, 0.25  # of that chance's chi-square; what a scatter of one more counts for
EXCUSED = 0.35  # of the evidence that made a finding: a room learns to excuse the rest
HARMLESS = 0.3  # a delay error of this many of one observation's deviations
SURVEY_SEEN, LEAST_SEEN = 0.55, 0.06  # the share of its variance that the residuals show: as a rule, and with bad luck
NOISE_KEPT = 0.35  # of the information, in the scores' variance: weights and forgetting count twice in that
WIDEST_ERROR = 2.0  # samples: a faulty site's prior
LEAST_DIRECT, LEAST_ECHOES = 0.2, 0.02  # of a waveguide's power: a smaller leftover is rather a path out of place
MOST_SHOWN, SMALL_STEP = 2.5, 0.7  # a step under the second, in samples, was a drift's start if the residuals show more
NEARLY, MOSTLY = 0.6, 0.6  # of the signs that make a site misfit; of what all causes explain
FITTING = 1.5  # the most scatter of fixes that fit
HIDDEN = 25.0  # a path out of place moves the fix, which hides about this many times the variance that shows
HIDDEN_IF_SLIGHT = 4.0  # the same for errors too small to be a fault, which all paths have


class Findings(Struct):
    survey_var_m2: float = variable(0.0)  # of the antennas' places
    suspicion: float = variable(0.0)  # the signs of a fault, sure or not, over those that matter
    misfits: bool = variable(start=False)  # whether the site as a whole does not fit
    reverberant: bool = variable(start=False)  # whether that is the doing of echoes which are not modelled
    jumped_s: float = variable(np.nan)  # when most users' fixes jumped at once, unless they have fitted since
    gross: bool = variable(start=False)  # whether no error can be stated
    too_few: bool = variable(start=False)  # whether the antennas that are heard cannot fix a pose

    def __init__(self, latest: Soundings) -> None:
        setup, users = latest.setup, len(latest.power)
        self.dead, self.heard_s = np.zeros(setup.guides, np.bool_), np.full(setup.guides, np.nan)  # last heard well
        self.changes, self.sensitivity = Changes(latest), Sensitivity(setup)
        # A front end's to find: each waveguide's image, and the share of the time that others take of each subcarrier.
        self.image, self.covered = np.zeros(setup.guides, complex), np.zeros(setup.subcarriers)
        self.survey_var_m2 = setup.usual_survey_var / setup.samples_per_m**2
        self.delay_error, self.user_late = np.zeros(setup.antennas), np.zeros(users)  # the estimates, in samples
        # By a user's own residuals; whether it misfits while most others fit; whether its track is from before a step.
        self.misfitting, self.is_late, self.alone, self.restart = np.zeros((4, users), np.bool_)
        self.widening = np.ones(users)  # the variance that its residuals show, over what the model expects
        self.likely = np.zeros(users)  # that its fixes have a fault: a drift moves them long before it is sure
        self.bias_limit = chdtri(setup.antennas, FALSE_FINDING)
        self.precision, self.root = np.zeros((2, setup.antennas, setup.antennas))  # of the delay errors


@kernel
def draw_conclusions(findings: Findings, evidence: Evidence, latest: Soundings, now_s: float) -> None:
    setup, step, strictness = latest.setup, findings.changes.step, 0.5 if findings.misfits else 1.0
    excused, support = EXCUSED if findings.misfits else 1.0, findings.changes.support
    tolerated = evidence.tolerated_var + 2 * (evidence.unstated_var + latest.late_var)
    weight, scatter, leftover = _judge_users(findings, evidence, setup, tolerated, now_s)
    lost, spilt = _judge_guides(findings, evidence, setup, now_s)
    _learn_survey(findings, evidence, setup)
    bias = _weigh_delay_errors(findings, evidence, setup, tolerated)
    # A room's echoes take up some of each sign of a fault, so the two are added. A few places may have both by chance.
    findings.suspicion, by_chance = (bias + SCATTER_AS_BIAS * max(scatter - 1, 0.0)) / NOTABLE_BIAS, ODD_WEIGHT / weight
    notable = findings.suspicion > excused * max(by_chance, 1.0)
    spills = leftover - 1 > (0.3 + 1.5 / math.sqrt(weight)) * strictness and not evidence.in_echoes
    findings.misfits = bool(spills or (weight >= LEAST_WEIGHT * excused and (lost or notable)))
    findings.reverberant = spills and spilt > LEAST_ECHOES and not lost and bias / NOTABLE_BIAS < by_chance + 1 / 4
    surest, signs = 0.0, findings.suspicion / max(by_chance, 1.0) * evidence.in_echoes
    fits = not (lost or notable) and scatter < FITTING
    for guide in range(setup.guides):
        size, information, drift = lateness(evidence, guide)
        if information * size**2 > surest:
            surest, support.steady_guide, support.steady_size = information * size**2, guide, size
        proven = fits and _is_settled(weight, now_s - findings.changes.last_s)
        step[guide] *= not _is_refuted(step[guide], size, information, weight, proven)
        signs = max(signs, drift / LATE_LIMIT)
    for user in range(len(findings.likely)):
        findings.likely[user] = min(max(signs, lateness(evidence, setup.guides + user)[2] / LATE_LIMIT), 1.0) ** 3
    slipped = inner(step[: setup.guides], step) > 0
    lost |= findings.misfits and evidence.in_echoes and not slipped  # there, only a gross fault shows without a step
    for guide in range(setup.guides * slipped):
        fill_values(findings.delay_error[setup.first_antenna[guide] : setup.first_antenna[guide + 1]], step[guide])
        findings.misfits = True
    if not math.isnan(findings.jumped_s):
        findings.misfits |= not (fits and _is_settled(weight, now_s - findings.jumped_s))
        lost, findings.jumped_s = True, findings.jumped_s if findings.misfits else np.nan
    findings.gross = findings.misfits and lost


@inline
def _is_settled(weight: float, since_s: float) -> bool:
    """Whether enough has been seen since a change for fixes that fit to be believed: at first, a room's often do."""
    return bool(weight >= PROVING_WEIGHT or abs(since_s) >= PROVING_S)


@inline
def _is_refuted(step: float, size: float, information: float, weight: float, fits: bool) -> bool:
    """A fix that a step has moved far shows little of it. Only fixes that fit, in several places, speak against one."""
    expected, shown = step**2, step * size
    sure = max(expected, size**2) * information > column.TO_JUDGE and weight > LEAST_WEIGHT
    drifts = shown > MOST_SHOWN * expected and abs(step) < SMALL_STEP
    return bool(sure and (drifts or (shown < LEAST_SHOWN * expected and fits)))


@inline
def _judge_users(
    findings: Findings, evidence: Evidence, setup: Setup, tolerated: float, now_s: float
) -> tuple[float, float, float]:
    """Returns the weight, the mean excess scatter and the mean leftover of those who do not misfit alone."""
    heard, misfitting, explained = 0, 0, 0.0
    for cause in range(len(evidence.sums)):
        size, information, _ = lateness(evidence, cause)
        explained += size**2 * information
    for user, sums in enumerate(evidence.users):
        weight, strictness = sums[WEIGHT] + 1e-9, 0.5 if findings.misfitting[user] else 1.0
        chance, step, cause = 1 / math.sqrt(weight), findings.changes.step, setup.guides + user
        size, information, _ = lateness(evidence, cause)
        late_var = (1 + 2 * HARMLESS**2 * weight) / (abs(information) + 1e-9) + tolerated
        findings.user_late[user] = size
        # A lateness that is harmless in itself is still blamed before the site is, if it explains most of the signs.
        stands_out = size**2 * information > max(explained * MOSTLY, LATE_LIMIT) * strictness
        stands_out &= findings.suspicion > NEARLY or findings.is_late[user]
        findings.is_late[user] = stands_out or size**2 > late_var * LATE_LIMIT * strictness
        scatter, leftover = sums[column.EXCESS_SCATTER] / weight, sums[column.LEFTOVER] / weight
        fits = scatter < FITTING and _is_settled(weight, now_s - findings.changes.last_s)
        step[cause] *= not _is_refuted(step[cause], size, information, weight, fits)
        # In a room one place weighs up to one and a half, and no scatter of its own reaches this limit.
        misfits = scatter - 1 > (1.5 + 4 * chance + 6 * chance**2) * strictness or findings.is_late[user]
        # In a room, a user's echoes may be stronger than the room's on average.
        misfits |= step[cause] != 0 or leftover - 1 > ((1 if evidence.in_echoes else 0.3) + 1.5 * chance) * strictness
        # In the open only noise scatters by chance: what one place repeats is an error of its fixes too.
        by_chance = chance if evidence.in_echoes else 4 / math.sqrt(sums[column.OBSERVATIONS] + 1e-9)
        excess = max(sums[column.SCATTER] / weight - 1 - by_chance, 0.0)
        slight = not (evidence.in_echoes or findings.misfits or misfits)
        findings.misfitting[user], findings.widening[user] = misfits, 1 + excess * (HIDDEN_IF_SLIGHT if slight else 1)
        heard, misfitting = heard + (weight > 0.5 or misfits), misfitting + misfits
    weight = scatter = leftover = 1e-9
    for user, sums in enumerate(evidence.users):
        findings.alone[user] = findings.misfitting[user] and 2 * misfitting <= heard
        if not findings.alone[user]:
            weight, scatter = weight + sums[WEIGHT], scatter + sums[column.EXCESS_SCATTER]
            leftover += sums[column.LEFTOVER]
    return weight, scatter / weight, leftover / weight


@inline
def _judge_guides(findings: Findings, evidence: Evidence, setup: Setup, now_s: float) -> tuple[bool, float]:
    """Returns whether one has power but no direct paths, and the share of the power that the fixes leave."""
    weight, strictness = evidence.guides[0, WEIGHT] + 1e-9, 0.5 if findings.misfits else 1.0
    best, heard_antennas, lost, spilt = 0.0, 0, False, 0.0
    for sums in evidence.guides:
        best = max(best, sums[column.SNR] / weight)
    for guide, sums in enumerate(evidence.guides):
        low_snr, chance = sums[column.LOW_SNR] / weight, 4 / math.sqrt(setup.used * weight)
        # In a few places a wall may hide a waveguide, but not one that was heard there before.
        fell_silent = sums[column.SILENCE] >= column.SURE_SILENCE and not math.isnan(findings.heard_s[guide])
        findings.heard_s[guide] = now_s if low_snr > 0.9 else findings.heard_s[guide]
        quiet = low_snr < max(dead_snr(best) * (2 if findings.dead[guide] else 1), chance)
        if weight >= LEAST_WEIGHT or fell_silent or not quiet:
            findings.dead[guide] = quiet and best > 10 * chance
        heard_antennas += 0 if findings.dead[guide] else antenna_count(setup, guide)
        weak = sums[column.DIRECT] * strictness < LEAST_DIRECT * setup.blend**2 * sums[column.LOW_SNR]
        lost, spilt = lost or (weak and sums[column.SNR] > weight * strictness), spilt + sums[column.SPILT] / weight
    findings.too_few = heard_antennas <= setup.unknowns
    return lost, spilt / setup.guides


@inline
def _learn_survey(findings: Findings, evidence: Evidence, setup: Setup) -> None:
    """Beyond the noise's part, errors of the variance v give the scores a square of v ‖information‖².

    The fixes take up most of the errors, and by chance nearly all. So the survey counts as better than usual only if
    even the bad luck would leave it so.
    """
    usual, sums = setup.usual_survey_var, evidence.delays
    shown, expected = inner(sums.score, sums.score), 1 / usual**2
    for antenna, row in enumerate(sums.information):
        shown, expected = shown - NOISE_KEPT * row[antenna], expected + inner(row, row)
    shown, stated = max(shown, 0.0), total_of(setup.survey_var) / setup.antennas
    likely, most = (shown / SURVEY_SEEN + 1 / usual) / expected, (shown / LEAST_SEEN + 1 / usual) / expected
    evidence.unstated_var = max(min(most, usual) - stated, 0.0)
    findings.survey_var_m2 = max(likely, stated + evidence.unstated_var) / setup.samples_per_m**2


@kernel
def _weigh_delay_errors(findings: Findings, evidence: Evidence, setup: Setup, tolerated: float) -> float:
    """How much better any delay errors explain the scores than harmless ones do, over the chi-square's limit."""
    sums, precision, explained = evidence.delays, findings.precision, 0.0
    for harmless in True, False:
        assign_matrix(precision, sums.information)
        for antenna in range(setup.antennas):
            single_var = evidence.guides[0, WEIGHT] / (abs(precision[antenna, antenna]) + 1e-9)
            harmless_var = HARMLESS**2 * single_var + 2 * setup.survey_var[antenna] + tolerated
            precision[antenna, antenna] += 1 / min(harmless_var if harmless else np.inf, WIDEST_ERROR**2)
        cholesky(findings.root, precision, setup.antennas)
        solve_by_root(findings.delay_error, findings.root, sums.score)
        explained = inner(findings.delay_error, sums.score) - explained
    return float(explained / findings.bias_limit)


@kernel
def qualify_fix(findings: Findings, latest: Soundings, user: int) -> None:
    """Closes a fix's error budget, and degrades the fix if the findings cast doubt on it."""
    fixes, work, doubted = latest.fixes, findings.sensitivity, findings.misfits or findings.misfitting[user]
    close_budget(work, latest, user, 1.0 if fixes.status[user] == UNEXPLAINED else findings.widening[user])
    late = findings.changes.step[latest.setup.guides + user]
    for antenna in range(latest.setup.antennas):
        work.delay_error[antenna] = findings.delay_error[antenna] * findings.misfits + late
    biased, lost = findings.misfits or late != 0, findings.gross or findings.too_few
    likely = 1.0 * (not findings.reverberant) if doubted else findings.likely[user] * (not fixes.on_carrier[user])
    set_doubt(work, latest, user, (HIDDEN - 1) * likely, biased, lost)
    if fixes.status[user] == OK and (doubted or fixes.strays[user] or findings.too_few):
        fixes.status[user] = UNEXPLAINED if doubted or fixes.strays[user] else AMBIGUOUS
