"""One user's lock to the carrier phase: when the filter starts, when it steps, and when it is given up.

delays ── frames come fast enough to predict the phases ──▶ trying ── the phases fit for a while ──▶ carrier
   ▲───────── the phases or the fixes stop fitting, or a gap is too long to bridge ─────────────────────┘
"""

import numpy as np

from rx_pipeline.jit.compile import inline
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.stages.frame import OK, Frame
from rx_pipeline.stages.setup import X, Y
from rx_pipeline.stages.track.anchors import FIRST_SPEED_VAR
from rx_pipeline.stages.track.kalman import Tracks
from rx_pipeline.stages.track.state import VELOCITY, PhaseFilters, phase_step_var

LEAST_FIXES, PROBATION_STEPS = 64, 16
# The phases' predicted variance. Below the first a frame is skipped; beyond the second they may be a turn off.
IDLE_STEP_VAR, MOST_STEP_VAR = 0.2**2, 1.4**2
MOST_SKIPPED = 2  # frames in a row, unless they come faster than the next
# A step's Jacobian has the estimated speed's noise in it, so each step adds a little bias. Many short ones add up.
SHORTEST_STEP_S = 0.0025
MOST_SURPRISE, LEAST_COHERENCE, PHASE_MEMORY = 6.0, 0.35, 8  # the last is in steps
ONE_SURPRISE = 2 * MOST_SURPRISE  # the most that one step counts for: an echo that fades makes a few bad ones
MOST_STRAY_SHARE, STRAY_MEMORY = 0.6, 150  # of fixes outside the gate; steps
FIRST_PAUSE, LONGEST_PAUSE = 16, 1024  # frames before the next try


class Locks(Struct):
    """For each user."""

    steps: Array  # since the filter started; 0 while it does not run
    skipped: Array  # frames since its last step
    pause: Array  # frames until it may start
    next_pause: Array
    step_s: Array  # since its last step
    slip: Array  # the same
    unheard_s: Array  # since it last saw the phases
    height_due_s: Array
    surprise: Array  # the recent mean square of the phases' innovations
    coherence: Array
    strays: Array


def make_locks(users: int) -> Locks:
    steps, skipped, pause = np.zeros((3, users), np.int64)
    return Locks(steps, skipped, pause, np.full(users, FIRST_PAUSE), *np.zeros((7, users)))


@inline
def may_start(locks: Locks, work: PhaseFilters, tracks: Tracks, frame: Frame, user: int) -> bool:
    locks.pause[user] -= 1
    steady = frame.fixes.status[user] == OK and tracks.fixes[user] > LEAST_FIXES and tracks.strays[user] == 0
    fast = phase_step_var(work, 2 * FIRST_SPEED_VAR, frame.elapsed_s) < MOST_STEP_VAR
    return bool(steady and fast and locks.pause[user] <= 0)


@inline
def begin_lock(locks: Locks, user: int) -> None:
    locks.steps[user], locks.skipped[user] = 1, user % (MOST_SKIPPED + 1)  # so that users step in different frames
    locks.step_s[user] = locks.slip[user] = locks.unheard_s[user] = locks.strays[user] = 0
    locks.surprise[user] = locks.coherence[user] = 1


@inline
def is_step_due(locks: Locks, work: PhaseFilters, frame: Frame, user: int) -> bool:
    """Counts this frame in. It ends the lock if the phases have been out of sight too long."""
    cov, elapsed_s = work.filters.cov[user], frame.elapsed_s
    locks.step_s[user] += elapsed_s
    locks.unheard_s[user] += elapsed_s
    locks.slip[user] += frame.slip
    speed_var = cov[VELOCITY + X, VELOCITY + X] + cov[VELOCITY + Y, VELOCITY + Y]
    if not phase_step_var(work, speed_var, locks.unheard_s[user]) < MOST_STEP_VAR:
        locks.steps[user] = 0
        return False
    locks.skipped[user] += 1
    can_wait = phase_step_var(work, speed_var, locks.unheard_s[user] + elapsed_s) < IDLE_STEP_VAR
    if can_wait and locks.skipped[user] <= max(MOST_SKIPPED, SHORTEST_STEP_S / elapsed_s):
        return False
    locks.steps[user], locks.skipped[user] = locks.steps[user] + 1, 0
    return True


@inline
def count_fix(locks: Locks, user: int, accepted: bool) -> None:
    memory = min(STRAY_MEMORY, locks.steps[user] + PROBATION_STEPS)
    locks.strays[user] += ((0.0 if accepted else 1.0) - locks.strays[user]) / memory


@inline
def judge_lock(locks: Locks, user: int, surprise: float, coherence: float) -> None:
    locks.unheard_s[user] = 0
    locks.surprise[user] += (min(surprise, ONE_SURPRISE) - locks.surprise[user]) / PHASE_MEMORY
    locks.coherence[user] += (coherence - locks.coherence[user]) / PHASE_MEMORY
    fits = locks.surprise[user] < MOST_SURPRISE and locks.coherence[user] > LEAST_COHERENCE
    if not (fits and locks.strays[user] < MOST_STRAY_SHARE):
        locks.steps[user], locks.pause[user] = 0, locks.next_pause[user]
        locks.next_pause[user] = min(2 * locks.next_pause[user], LONGEST_PAUSE)
    elif locks.steps[user] > STRAY_MEMORY:
        locks.next_pause[user] = FIRST_PAUSE
