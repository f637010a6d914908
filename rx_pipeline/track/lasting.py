"""What a track cannot average away: the share of the fixes' error that stays from one fix to the next."""

import numpy as np

from rx_pipeline.jit.compile import inline
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.numerics.small import total_of
from rx_pipeline.paths import HEIGHT, POSE_SIZE, TIME, X, Y
from rx_pipeline.sounding import ABSENT, OK, Soundings
from rx_pipeline.watch.findings import Findings

MEMORY_S, MOST_FIXES = 0.1, 100
BOB_SD_M = 0.012  # of a walker's height: a swing has no tails, so the 95 % ellipse holds all of one of 3 cm
SURVEY_IN_PHASES = 10.0  # of the dilution: they place a walker by directions, not by ranges


class Lasting(Struct):
    def __init__(self, users: int) -> None:
        self.fix_cov = np.zeros((users, 2, 2))  # the usual one
        self.share = np.zeros(users)  # of that, but for a room's and a height's; a survey's may be more than all
        self.counted = np.zeros(users)  # the same, of the errors that it includes: the filter takes them for noise too
        self.dilution = np.zeros((users, POSE_SIZE, POSE_SIZE))  # of the survey's errors, where the user lately was
        self.lift = np.zeros((users, 2))  # how far a metre of height moves a fix there
        self.height_var_m2 = np.zeros(users)  # of the height's error that the fixes share, with the bobbing


@inline
def learn_lasting(lasting: Lasting, findings: Findings, latest: Soundings, user: int, fixes: int, room: float) -> None:
    """`fixes` is how many the track has had. `room` is the reverberance: echoes give faint signs of a fault."""
    status, cov, fix_cov = latest.fixes.status[user], lasting.fix_cov[user], latest.fixes.cov[user]
    doubted = findings.misfits or findings.misfitting[user] or findings.too_few
    if status == ABSENT or not (status == OK or fixes <= 1 or doubted):
        return
    share = min(max(latest.elapsed_s[user] / MEMORY_S, 1 / max(fixes, 1), 1 / MOST_FIXES), 1.0)
    prior_var, fitted_var = latest.setup.height_var_m2, fix_cov[HEIGHT, HEIGHT]
    pull = fitted_var / prior_var if fitted_var > 0 < prior_var else 1.0  # of the prior: the rest is fitted anew
    lasting.height_var_m2[user] = pull**2 * (prior_var + BOB_SD_M**2)
    usual, own = cov[X, X] + cov[Y, Y] + 1e-12, fix_cov[X, X] + fix_cov[Y, Y] + 1e-12
    diluted, setup = (lasting.dilution[user, X, X] + lasting.dilution[user, Y, Y]) / own, latest.setup
    by_survey, by_scatter = findings.survey_var_m2 * diluted, 1 - 1 / findings.widening[user]
    stated_m2 = total_of(setup.survey_var) / (setup.antennas * setup.samples_per_m**2)
    lasting.counted[user] = min(max(stated_m2 * diluted, by_scatter), lasting.share[user], 1.0)
    if doubted:
        lasting.share[user] = max(by_survey, 1.0)
    else:
        by_faults = max(by_scatter, min(findings.suspicion, 1.0) ** (1 + room))
        lasting.share[user] += share * (max(by_faults, by_survey) - lasting.share[user])
        if share < 1:  # a harmonic mean, as a vague fix hardly moves the track
            share *= usual / (share * usual + (1 - share) * own)
    for row in X, Y:
        for column in X, Y:
            cov[row, column] += share * (fix_cov[row, column] - cov[row, column])


@inline
def add_survey(
    lasting: Lasting, user: int, survey_var_m2: float, unplaced: float, by_echoes: float, cov: Array
) -> float:
    """Adds what the antennas' errors do to a track on the carrier, and returns the same for its height.

    Only the `unplaced` share counts, that the filter does not estimate itself.
    Precise fixes *hold* the track against them. But they bring the weakness of a free clock, which phases do not have.
    """
    fix_cov, dilution = lasting.fix_cov[user], lasting.dilution[user]
    timed = _diluted(dilution, X, X, 0.0) + _diluted(dilution, Y, Y, 0.0)
    in_fixes = max(lasting.share[user], by_echoes) * (fix_cov[X, X] + fix_cov[Y, Y]) / timed
    in_phases = SURVEY_IN_PHASES * survey_var_m2
    by_height = 2 if dilution[HEIGHT, HEIGHT] > 0 else 1  # only the nearest antennas show it, so less averages out
    hold = in_phases / (in_phases + max(in_fixes, by_height * survey_var_m2))
    variance_m2 = unplaced * (1 - hold) * in_phases
    for row in X, Y:
        for column in X, Y:
            cov[row, column] += variance_m2 * _diluted(dilution, row, column, hold)
    return float(variance_m2 * _diluted(dilution, HEIGHT, HEIGHT, hold))


@inline
def _diluted(dilution: Array, row: int, column: int, hold: float) -> float:
    by_clock = dilution[row, TIME] * dilution[TIME, column] / (dilution[TIME, TIME] + 1e-30)
    return float(dilution[row, column] - (1 - hold) * by_clock)
