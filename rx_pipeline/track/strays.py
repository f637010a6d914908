"""Holds each fresh fix against its track, before anything is learnt from it."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.echoes.cloud import EDGE_M
from rx_pipeline.locate.verdict import outside_penalty
from rx_pipeline.paths import X, Y, copy_pose, squared_deviations
from rx_pipeline.sounding import ABSENT, Soundings, fresh_users, stamp
from rx_pipeline.track.kalman import AGILITY_M2_S3, COAST_S, GATE, SPEED
from rx_pipeline.track.tracker import CARRIER, NO_TRACK, Tracker
from rx_pipeline.watch.findings import Findings

SETTLED_FIXES, MEMORY_FIXES = 8, 16
SHARPEST_TURN_M_S = 4.0  # a sudden change of velocity that is no stray


class Strays(Struct):
    def __init__(self, users: int, *, in_echoes: bool) -> None:
        self.in_echoes = in_echoes
        self.usual = np.ones(users)  # squared deviations on each axis: a track from delays may lag behind its fixes
        self.lean_m = np.zeros((users, 2))  # the mean of the last fixes, from the track on the carrier
        self.cov = np.zeros((2, 2))


@kernel
def find_strays(work: Strays, tracker: Tracker, findings: Findings, latest: Soundings, time_s: float) -> None:
    stamp(latest, time_s)
    fixes = latest.fixes
    for user in fresh_users(latest):
        fixes.strays[user] = fixes.on_carrier[user] = False
        fixes.off_track[user], fixes.expected_var_m2[user] = 0, np.inf
        settled = tracker.mode[user] != NO_TRACK and tracker.by_delays.fixes[user] >= SETTLED_FIXES
        if tracker.mode[user] == NO_TRACK or findings.restart[user]:
            work.usual[user], work.lean_m[user, X], work.lean_m[user, Y] = 1, 0, 0
        recent = 0 <= latest.elapsed_s[user] < COAST_S and not findings.restart[user]
        if settled and recent and fixes.status[user] != ABSENT:
            squared, locked = _expect(work, tracker, latest, user), tracker.mode[user] == CARRIER
            fixes.off_track[user] = squared / GATE / max(1.0 if locked else work.usual[user], findings.widening[user])
            fixes.strays[user] = fixes.off_track[user] > 1
            work.usual[user] += (min(squared, GATE) / 2 - work.usual[user]) / MEMORY_FIXES
            beyond = outside_penalty(latest.setup, fixes.expected[user], EDGE_M**2, EDGE_M**2)
            if work.in_echoes and beyond > 0:  # the area's edge holds the fix back, which is no fault of the site
                fixes.strays[user] |= locked and beyond > 0.5
                fixes.off_track[user], fixes.expected_var_m2[user] = 0, np.inf
            else:
                fixes.on_carrier[user] = locked
        _note_lean(work, latest, user)


@inline
def _note_lean(work: Strays, latest: Soundings, user: int) -> None:
    """An error that grows slowly makes no stray, and is long too small for a finding. Chance leans by no deviation."""
    fixes, lean_m, aside_m = latest.fixes, work.lean_m[user], latest.fixes.aside_m[user]
    for axis in X, Y:
        aside_m[axis] = fixes.pose[user, axis] - fixes.expected[user, axis]
    if not fixes.strays[user]:
        for axis in X, Y:
            lean_m[axis] += (fixes.on_carrier[user] * aside_m[axis] - lean_m[axis]) / MEMORY_FIXES
        sure = math.sqrt(max(1 - 1 / (squared_deviations(fixes.cov[user], lean_m[X], lean_m[Y]) + 1e-9), 0.0))
        aside_m[X], aside_m[Y] = sure * lean_m[X], sure * lean_m[Y]


@inline
def _expect(work: Strays, tracker: Tracker, latest: Soundings, user: int) -> float:
    """Returns the fix's squared deviations from there."""
    state, cov, step_s, fixes = tracker.state[user], tracker.cov[user], latest.elapsed_s[user], latest.fixes
    moved_var = (cov[SPEED + X, SPEED + X] + cov[SPEED + Y, SPEED + Y] + AGILITY_M2_S3 * step_s) * step_s**2
    moved_var += (SHARPEST_TURN_M_S * (tracker.by_delays.unfed_s[user] + step_s)) ** 2 / GATE
    fixes.expected_var_m2[user], pose = (cov[X, X] + cov[Y, Y]) / 2 + moved_var, fixes.expected[user]
    fixes.usual_var_m2[user] = tracker.lasting.fix_cov[user, X, X] + tracker.lasting.fix_cov[user, Y, Y]
    copy_pose(pose, fixes.pose[user])
    for row in X, Y:
        pose[row] = state[row] + step_s * state[SPEED + row]
        for column in X, Y:
            own = fixes.cov[user, row, column] + fixes.rival_spread[user, row + column]
            own += work.lean_m[user, row] * work.lean_m[user, column]
            work.cov[row, column] = own + cov[row, column] + moved_var * (row == column)
    return squared_deviations(work.cov, fixes.pose[user, X] - pose[X], fixes.pose[user, Y] - pose[Y])
