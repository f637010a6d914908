"""What ties the carrier-phase filter to the site: its start, the fixes, and a walker's steady height."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.locate.sensitivity import Sensitivity, find_height_shift
from rx_pipeline.numerics.gaussian import Gaussians, clear_observations, observe
from rx_pipeline.numerics.linalg import clear
from rx_pipeline.numerics.small import inner
from rx_pipeline.paths import HEIGHT, TIME, X, Y, Z
from rx_pipeline.sounding import Soundings
from rx_pipeline.track.hindsight import note_revision, start_hindsight
from rx_pipeline.track.kalman import SPEED
from rx_pipeline.track.state import (
    FIRST_SPIN,
    FIX_ERROR,
    LEAST_WANDER_RAD2_S,
    MEAN_HEIGHT,
    PLACE,
    VELOCITY,
    PhaseFilters,
    add_errors,
    has_echoes,
    read_pose,
)

BOB_M, HEIGHT_EVERY_S = 0.035, 0.02  # the height is observed to be its mean, this well and this often
NOTABLE_RISE_M, RISE_S, RISE_GAIN = 0.007, 0.5, 30.0  # a bob averages out over that time, and a climb does not
FIRST_SPEED_VAR, FIRST_CLIMB_M_S = 0.5**2, 0.3
FIRST_SPIN_RAD_S = 100.0
LEAN_STEPS, NOTABLE_LEAN = 24, 3.5  # the second is in deviations
FIX_GATE = 25.0  # squared standard deviations


@kernel
def start_filter(work: PhaseFilters, tracks: Gaussians, user: int, fix_cov: Array, lasting: float) -> None:
    """From the track of the delays, whose error is the fixes' lasting one and about a fix's more."""
    mean, cov = work.filters.mean[user], work.filters.cov[user]
    for row in range(len(mean)):
        mean[row] = 0
        clear(work.filters.cov_rows[user, row])
    add_errors(work, user, fix_cov, lasting, 1.0)
    start_hindsight(work, user)
    if work.reverberance == 1:  # there, phases seem to wander because the last lock was false
        work.wander_rad2_s[user] = LEAST_WANDER_RAD2_S
    for row in X, Y:
        for column in X, Y:
            cov[PLACE + row, PLACE + column] = (1 + lasting) * fix_cov[row, column]
            cov[PLACE + row, FIX_ERROR + column] = -lasting * fix_cov[row, column]
            cov[FIX_ERROR + column, PLACE + row] = -lasting * fix_cov[row, column]
        mean[PLACE + row], mean[VELOCITY + row] = tracks.mean[user, row], tracks.mean[user, SPEED + row]
        work.fix_lean_m[user, row] = 0
        cov[VELOCITY + row, VELOCITY + row] = FIRST_SPEED_VAR + tracks.cov[user, SPEED + row, SPEED + row]
    for misplacement in range(work.first_misplacement, work.first_echo):
        cov[misplacement, misplacement] = 1
    for spin in range(FIRST_SPIN, work.first_phase):
        cov[spin, spin] = FIRST_SPIN_RAD_S**2


@inline
def start_height(work: PhaseFilters, user: int, height_m: float, variance: float) -> None:
    mean, cov, height = work.filters.mean[user], work.filters.cov[user], PLACE + Z
    mean[height], mean[MEAN_HEIGHT], work.rise_m[user] = height_m, height_m, 0
    work.linear_height_m[user] = height_m
    cov[MEAN_HEIGHT, MEAN_HEIGHT] = cov[MEAN_HEIGHT, height] = cov[height, MEAN_HEIGHT] = variance
    cov[height, height], cov[VELOCITY + Z, VELOCITY + Z] = variance + BOB_M**2, FIRST_CLIMB_M_S**2


@kernel
def observe_fix(work: PhaseFilters, sensitivity: Sensitivity, latest: Soundings, user: int) -> None:
    """What the height does to the fix is seen from the track. Seen from the fix, its error would bias the height."""
    filters, mean, pose = work.filters, work.filters.mean[user], latest.fixes.pose[user]
    read_pose(work, user)
    work.pose[HEIGHT] = (work.pose[HEIGHT] + pose[HEIGHT]) / 2
    find_height_shift(sensitivity, latest, user, work.pose, by_power=not has_echoes(work))
    clear_observations(filters, 2)
    for row in X, Y:
        design = filters.design[row]
        design[PLACE + row] = design[FIX_ERROR + row] = 1
        if has_echoes(work):
            design[work.fix_echo + row] = 1
        design[PLACE + Z] = sensitivity.shift[row]
        filters.innovation[row] = pose[row] + sensitivity.shift[row] * pose[HEIGHT] - inner(design, mean)
        for column in X, Y:
            filters.noise[row, column] = latest.fixes.cov[user, row, column]
    if observe(filters, user, 2, FIX_GATE) <= FIX_GATE:
        note_revision(work, latest.setup, user, 2)
        for row in X, Y:  # fixes that keep to one side have taken on an error, which must not drag the track along
            lean_m = work.fix_lean_m[user, row] + (filters.innovation[row] - work.fix_lean_m[user, row]) / LEAN_STEPS
            excess_m2 = max(lean_m**2 - NOTABLE_LEAN**2 * filters.spread[row, row] / (2 * LEAN_STEPS), 0.0)
            filters.cov[user, FIX_ERROR + row, FIX_ERROR + row] += (1 - work.reverberance) * excess_m2
            work.fix_lean_m[user, row] = lean_m


@inline
def read_timed_pose(work: PhaseFilters, latest: Soundings, user: int) -> None:
    """With this sounding's time offset as seen from the track: the fix's, given that the user is there.

    Nothing is carried from one offset to the next, so a sender's timing may jump.
    """
    read_pose(work, user)
    fix, cov = latest.fixes.pose[user], latest.fixes.cov[user]
    east, north = work.pose[X] - fix[X], work.pose[Y] - fix[Y]
    pull = cov[TIME, X] * (cov[Y, Y] * east - cov[X, Y] * north) + cov[TIME, Y] * (cov[X, X] * north - cov[X, Y] * east)
    work.pose[TIME] = fix[TIME] + pull / (cov[X, X] * cov[Y, Y] - cov[X, Y] ** 2)


@inline
def observe_height(work: PhaseFilters, user: int) -> None:
    filters = work.filters
    clear_observations(filters, 1)
    filters.design[0, PLACE + Z], filters.design[0, MEAN_HEIGHT], filters.noise[0, 0] = 1, -1, BOB_M**2
    filters.innovation[0] = -inner(filters.design[0], filters.mean[user])
    work.rise_m[user] += HEIGHT_EVERY_S / RISE_S * (filters.innovation[0] - work.rise_m[user])
    filters.cov[user, MEAN_HEIGHT, MEAN_HEIGHT] += RISE_GAIN * max(work.rise_m[user] ** 2 - NOTABLE_RISE_M**2, 0.0)
    observe(filters, user, count=1, gate=np.inf)
