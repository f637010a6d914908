"""Sums over the last seconds' residuals, which forget exponentially.

Observations of a user who stays in one place repeat that place's echoes and survey errors, so together they weigh no
more than what they have in common allows. Each is measured against its own scatter, so one odd place proves nothing.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.numerics.small import assign_values, scale_values, total_of
from rx_pipeline.paths import HEIGHT, Setup, X, Y
from rx_pipeline.sounding import OK, Soundings
from rx_pipeline.watch.equations import EXCESS, Equations, add_equations, along_delay, eliminate_pose
from rx_pipeline.watch.residuals import Residual

MEMORY_S = 2.0  # twice that where errors last
# No survey is exact, and walkers bob. Errors this small in a path, and in the height, widen ellipses but are no fault.
TOLERATED_M, TOLERATED_BOB_M = 0.01, 0.02
NEW_PLACE_M, BY_JITTER, SMOOTHING_S, MOST_SMOOTHED = 0.5, 4.0, 0.25, 64  # the second is in squared deviations
LEAST_LASTING, MOST_OVERWEIGHT = 0.05, 1.5
SHARING_PLACES = 3.0  # in a row, that have one error of a track or of the survey in common
LEAST_INFORMATION = 1.0  # a delay that is not known to a sample says nothing
MOST_SCATTER, MOST_LEFTOVER = 9.0, 3.0  # an observation counts as no worse, so that a few cannot outweigh the rest
# A user's sums. The excess scatter and the leftover allow for the tolerated errors.
WEIGHT, OBSERVATIONS, PLACES, SCATTER, EXCESS_SCATTER, LEFTOVER = range(6)
SNR, LOW_SNR, DIRECT, SPILT, SILENCE = range(1, 6)  # a waveguide's, after its weight; the second counts up to one
# Both are *causes* that can be late. The recent sums are forgotten so many times as fast, so they follow a drift.
LATE_SCORE, LATE_INFORMATION, RECENT_SCORE, RECENT_INFORMATION, RECENT_WEIGHT, RECENT_SQUARES, COLUMNS = range(6, 13)
RECENT_HASTE = 6.0
TO_JUDGE = 96.0  # a step's chi-square, if the residuals showed all of it
DEAD_SNR, DEAD_SHARE = 0.25, 0.02  # a dead waveguide is below both; the second is of the best one's SNR
SURE_SILENCE = 24 * DEAD_SNR  # by how much it has lately been below them, in all: then its loud past says nothing


class Evidence(Struct):
    """The site's sums leave out a user who misfits alone."""

    lasting: float = variable(LEAST_LASTING)  # the variance that stays the same in one place, over the noise's
    unstated_var: float = variable(0.0)  # of a delay, by a survey that is not stated: the usual one, or less if shown

    def __init__(self, setup: Setup, users: int, errors: int, *, in_echoes: bool) -> None:
        self.in_echoes, self.tolerated_var = in_echoes, (TOLERATED_M * setup.samples_per_m / 2) ** 2
        self.unstated_var = setup.usual_survey_var - setup.survey_var.mean()
        self.sums = np.zeros((setup.guides + users, COLUMNS))
        self.guides, self.users = np.split(self.sums, [setup.guides])
        self.place, self.smoothed = np.zeros((2, users, 2))  # the latest: fixes jump about more than users do
        self.delays, self.causes = Equations(setup.antennas, setup.antennas), Equations(setup.antennas, errors)


@kernel
def add_residual(
    evidence: Evidence, residual: Residual, latest: Soundings, user: int, since_s: float, alone: bool
) -> None:
    """`since_s` is the time since this user's last observation."""
    setup, fixes, sums, equations = latest.setup, latest.fixes, evidence.users[user], residual.equations
    by_survey = by_walls = 0.0  # their variances, over the noise's
    for antenna, survey_var in enumerate(setup.survey_var):
        information = equations.information[antenna, antenna] / setup.antennas
        by_survey += information * (survey_var + evidence.unstated_var)
        by_walls += information * latest.late_var
    repeats, leftover = _count_repeats(evidence, latest, user, since_s), total_of(residual.leftover) / setup.guides
    # Despite a survey each place counts for one, but a wall is in the way of many.
    weight = 1 / (1 + (by_survey / (1 + by_survey) + by_walls + evidence.lasting) * repeats)
    # The carrier finds a walker whatever the delays say. Seen from there, a fault shows that a fix has absorbed.
    track_precision = fixes.on_carrier[user] / (SHARING_PLACES * (1 + repeats) * weight * fixes.expected_var_m2[user])
    eliminate_pose(equations, residual.slope, latest, user, track_precision)
    scatter, excess_scatter = _scatter(evidence, residual, latest)
    if not abs(scatter + leftover) < np.inf:
        return
    # Earlier observations of this place were weighed as if no more would come.
    weight = min(weight, max(MOST_OVERWEIGHT * sums[OBSERVATIONS] * weight - sums[WEIGHT], weight / 10))
    informative, usual = weight / (1 + SHARING_PLACES * by_survey + by_walls), sums[SCATTER] / (sums[WEIGHT] + 1)
    sums[WEIGHT] += weight
    sums[SCATTER] += weight * min(scatter, MOST_SCATTER * max(scatter / (excess_scatter + 1e-30), usual, 1.0))
    sums[EXCESS_SCATTER] += weight * min(excess_scatter, MOST_SCATTER)
    for guide in range(setup.guides):
        own, snr, own_weight = evidence.guides[guide], residual.snr[guide], weight * (not alone)
        tolerated = max(snr, 0.0) * setup.mean_square_slope * evidence.tolerated_var
        sums[LEFTOVER] += weight * min(residual.leftover[guide] / (1 + tolerated), MOST_LEFTOVER) / setup.guides
        spilt = (residual.leftover[guide] - 1) / max(snr, 1.0)  # the share of the power that the fix leaves
        for column, value in enumerate((1.0, snr, min(snr, 1.0), residual.direct[guide], spilt)):
            own[column] += own_weight * value
        own[SILENCE] = max(own[SILENCE] + dead_snr(total_of(residual.snr) / setup.guides) - snr, 0.0)
        scale_values(own[SNR:SILENCE], own[SILENCE] < SURE_SILENCE)
    # A large scatter only limits an observation's say. Were that to shrink, a growing fault would hide.
    robust = informative / max(1.0, leftover, np.sqrt(scatter))
    add_equations(evidence.delays, equations, robust * (not alone))
    _add_lateness(sums, along_delay(equations, setup, setup.guides), robust, by_survey)
    for guide in range(setup.guides):
        _add_lateness(evidence.guides[guide], along_delay(equations, setup, guide), robust * (not alone), by_survey)
    if residual.extras and not alone:
        add_equations(evidence.causes, equations, robust)
        by_power = 2 * (leftover - 1) * setup.guides * setup.used
        by_delays = (scatter - 1) * (setup.antennas - setup.unknowns)
        evidence.causes.totals[EXCESS] += robust * (by_delays if evidence.in_echoes else by_power)


@inline
def _add_lateness(sums: Array, shown: tuple[float, float], weight: float, by_survey: float) -> None:
    """What shows of a survey's errors changes as a user walks, so they are noise to a drift."""
    for column, value in enumerate((shown[0], shown[1], shown[0], shown[1], 1.0, weight * (1 + by_survey))):
        sums[LATE_SCORE + column] += weight * value


@inline
def dead_snr(best_snr: float) -> float:
    return min(DEAD_SNR, DEAD_SHARE * best_snr)


@inline
def _scatter(evidence: Evidence, residual: Residual, latest: Soundings) -> tuple[float, float]:
    """The mean square of the antennas' scores, each over its own deviation; and that less the tolerated errors."""
    setup, squares, beyond, count = latest.setup, 0.0, 0.0, 0.0
    for antenna, row in enumerate(residual.equations.information[: setup.antennas]):
        if row[antenna] > LEAST_INFORMATION:
            squared, variance, tolerated = residual.equations.score[antenna] ** 2, row[antenna], 0.0
            for other, survey_var in enumerate(setup.survey_var):  # by chance, a site may have thrice this variance
                by_bobbing = (TOLERATED_BOB_M * residual.slope[other, HEIGHT]) ** 2
                variance += row[other] ** 2 * (survey_var + latest.late_var * (other == antenna))
                tolerated += row[other] ** 2 * (evidence.tolerated_var + 2 * survey_var + by_bobbing)
            squares, beyond, count = squares + squared / variance, beyond + squared / (variance + tolerated), count + 1
    return (squares / count, beyond / count) if count > 0 else (1.0, 1.0)


@inline
def _count_repeats(evidence: Evidence, latest: Soundings, user: int, since_s: float) -> float:
    """How many other observations the user has had in an average place."""
    fixes, sums, smoothed, place = latest.fixes, evidence.users[user], evidence.smoothed[user], evidence.place[user]
    sums[OBSERVATIONS] += 1
    share = min(max(since_s / SMOOTHING_S, 1 / sums[OBSERVATIONS], 1 / MOST_SMOOTHED), 1.0)
    for axis in X, Y:
        smoothed[axis] += share * (fixes.pose[user, axis] - smoothed[axis])
    jitter_m2 = BY_JITTER * share * (fixes.cov[user, X, X] + fixes.cov[user, Y, Y]) * (fixes.status[user] == OK)
    if (smoothed[X] - place[X]) ** 2 + (smoothed[Y] - place[Y]) ** 2 > NEW_PLACE_M**2 + jitter_m2:
        assign_values(place, smoothed)
        sums[PLACES] += 1
    return float(max(sums[OBSERVATIONS] / max(sums[PLACES], 1.0) - 1, 0.0))


@inline
def lateness(evidence: Evidence, cause: int) -> tuple[float, float, float]:
    """Its estimate in samples; its information; and the chi-square by which the latest observations differ from it."""
    sums = evidence.sums[cause]
    size = sums[LATE_SCORE] / (sums[LATE_INFORMATION] + 1e-9)
    variance = sums[RECENT_INFORMATION] * sums[RECENT_SQUARES] / (sums[RECENT_WEIGHT] + 1e-30)
    return size, sums[LATE_INFORMATION], (sums[RECENT_SCORE] - sums[RECENT_INFORMATION] * size) ** 2 / (variance + 1e-9)


@inline
def forget(evidence: Evidence, step: Array, kept: float) -> None:
    """What speaks of a cause's `step` is kept until it is ample to judge that, however small it is."""
    for sums in evidence.delays.values, evidence.causes.values:
        scale_values(sums, kept)
    recently_kept = kept**RECENT_HASTE
    for cause, sums in enumerate(evidence.sums):
        too_little = 0 < kept * step[cause] ** 2 * sums[LATE_INFORMATION] < 2 * TO_JUDGE
        scale_values(sums[: LATE_SCORE if too_little else RECENT_SCORE], kept)
        scale_values(sums[RECENT_SCORE:], recently_kept)
