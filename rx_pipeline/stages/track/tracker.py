"""The stage that tracks each user, by the carrier phase while it is locked to that, and else by the delays.

    delays ── the speed is known well enough to predict the phases ──▶ trying ── they fit for a while ──▶ carrier
       ▲────────── the phases or the fixes stop fitting, or a gap is too long to bridge ───────────────────┘

The track from delays always runs, so there is one to fall back on.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model.checks import can_follow_phase
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.numerics.small import assign_matrix, assign_values, total_of
from rx_pipeline.stages.echoes.likelihood import BLUR, DIRECT, FLOOR, MIDDLE, NEAR
from rx_pipeline.stages.echoes.localizer import Echoes
from rx_pipeline.stages.frame import ABSENT, OK, Frame, message_var
from rx_pipeline.stages.locate.sensitivity import Sensitivity, make_sensitivity
from rx_pipeline.stages.setup import POSE_SIZE, TIME, Setup, X, Y
from rx_pipeline.stages.track.anchors import FIRST_SPEED_VAR, HEIGHT_EVERY_S, observe_fix, observe_height, start_filter
from rx_pipeline.stages.track.drift import Steadied, is_spinning, make_steadied, steady
from rx_pipeline.stages.track.kalman import STATE_SIZE, Tracks, follow, make_tracks
from rx_pipeline.stages.track.paths import Paths, Whiteners, make_paths, weigh_in_echoes, weigh_in_the_open
from rx_pipeline.stages.track.phases import Phases, make_phases, observe_phases, start_phases
from rx_pipeline.stages.track.state import (
    VELOCITY,
    PhaseFilters,
    make_phase_filters,
    phase_step_var,
    predict,
    read_pose,
)
from rx_pipeline.stages.watch.findings import Findings

NO_TRACK, DELAYS, CARRIER = range(3)  # a user's mode
LEAST_FIXES, PROBATION_FRAMES = 64, 32
MOST_STEP_VAR = 1.4**2  # radians²: beyond this a phase may be predicted a whole turn wrong
MOST_SURPRISE, LEAST_COHERENCE, PHASE_MEMORY = 6.0, 0.35, 16  # the last is in frames
MOST_STRAY_SHARE, STRAY_MEMORY = 0.6, 400  # the share of fixes outside the gate; frames
FIRST_PAUSE, LONGEST_PAUSE = 16, 1024  # frames before the next try
FIX_EVERY = 4  # frames, where no time offset needs following
BOB_SHIFT_M = 0.003  # about what a walker's bobbing does to a position from delays
ROOMY_RAD2 = 0.04  # with less than this in the phases, the fixes hardly feel the room
PASSING_S = 0.008  # in a room, how long the part of a fix's error stays that does not last
LASTING_IN_ECHOES = 0.5  # of a fix's covariance
COV_MEMORY_S = 0.1
LEAST_ERROR_M, LEAST_ERROR_IN_ECHOES_M = 0.0005, 0.003  # what no filter can know of: a survey's last millimetres


class Locks(Struct):
    """For each user."""

    frames: Array  # since the filter started; 0 while it does not run
    pause: Array  # frames until it may
    next_pause: Array
    surprise: Array  # the recent mean square of the phases' innovations
    coherence: Array
    strays: Array
    height_due_s: Array
    unheard_s: Array


class Tracker(Struct):
    mode: Array  # (users,): the output, with the next two
    state: Array  # (users, STATE_SIZE)
    cov: Array
    lasting_cov: Array  # (users, POSE_SIZE, POSE_SIZE): of the part of the fixes' error that lasts
    by_delays: Tracks
    by_phases: PhaseFilters
    steadied: Steadied
    locks: Locks
    phases: Phases
    paths: Paths
    sensitivity: Sensitivity
    uses_phase: bool
    sample_rate_hz: float


def make_tracker(setup: Setup, scenario: Scenario) -> Tracker:
    users, radio = len(scenario.users), scenario.radio
    uses_phase = scenario.receiver.carrier_phase and can_follow_phase(scenario)
    frames, pause, next_pause = np.zeros((3, users), np.int64)
    by_phases = make_phase_filters(
        setup, users if uses_phase else 0, radio.carrier_hz, in_echoes=scenario.receiver.echoes
    )
    return Tracker(
        mode=np.full(users, NO_TRACK),
        state=np.zeros((users, STATE_SIZE)),
        cov=np.zeros((users, STATE_SIZE, STATE_SIZE)),
        lasting_cov=np.zeros((users, POSE_SIZE, POSE_SIZE)),
        by_delays=make_tracks(users),
        by_phases=by_phases,
        steadied=make_steadied(by_phases),
        locks=Locks(frames, pause, next_pause + FIRST_PAUSE, *np.zeros((5, users))),
        phases=make_phases(setup, users),
        paths=make_paths(setup),
        sensitivity=make_sensitivity(setup),
        uses_phase=uses_phase,
        sample_rate_hz=radio.sample_rate_hz,
    )


@kernel
def track_in_the_open(tracker: Tracker, findings: Findings, frame: Frame) -> None:
    _follow_all(tracker, frame, repeats=1.0)
    for user in range(len(tracker.mode)):
        _learn_lasting_error(tracker, findings, frame, user, _lasting_in_the_open(frame, user))
        if _advance(tracker, findings, frame, user, repeats=1.0):
            weigh_in_the_open(tracker.paths, frame, user)
            _check_phases(tracker, frame, user)
        _publish(tracker, frame, user)


@kernel
def track_in_echoes(tracker: Tracker, whiteners: Whiteners, echoes: Echoes, findings: Findings, frame: Frame) -> None:
    shares, work = echoes.room.shares, tracker.by_phases
    # The echoes that the whitening cannot take out turn a direct path by about their amplitude over its own.
    work.echo_var = 2 * (shares[BLUR] + shares[NEAR] + shares[FLOOR] + 0.2 * shares[MIDDLE]) / shares[DIRECT]
    roomy = min(work.echo_var / ROOMY_RAD2, 1.0)
    repeats = 1 + roomy * max(PASSING_S / max(frame.elapsed_s, 1e-9) - 1, 0.0)
    _follow_all(tracker, frame, repeats)
    for user in range(len(tracker.mode)):
        lasting = max(LASTING_IN_ECHOES * roomy, _lasting_in_the_open(frame, user))
        _learn_lasting_error(tracker, findings, frame, user, lasting)
        if _advance(tracker, findings, frame, user, repeats):
            read_pose(work, frame.setup, user)
            weigh_in_echoes(tracker.paths, whiteners, echoes, frame, user, work.pose)
            _check_phases(tracker, frame, user)
        _publish(tracker, frame, user)


@inline
def _follow_all(tracker: Tracker, frame: Frame, repeats: float) -> None:
    follow(tracker.by_delays, frame, repeats)
    if not tracker.by_phases.drifting and is_spinning(tracker.by_phases, tracker.locks.frames):
        tracker.by_phases.drifting = True
        for user in range(len(tracker.mode)):  # they have taken part of the drift for something else
            tracker.locks.frames[user] = 0


@inline
def _lasting_in_the_open(frame: Frame, user: int) -> float:
    """The share of a delay's variance that is the survey's and the height's, and so stays from frame to frame."""
    setup = frame.setup
    if setup.slacks == 0 and setup.height_var_m2 == 0:
        return 0.0
    path_snr = frame.power[user] * setup.guides / (setup.antennas * message_var(frame, user))
    lasting = total_of(setup.survey_var) / setup.antennas + setup.height_var_m2 * (setup.samples_per_m / 4) ** 2
    return float(lasting / (lasting + 1 / (2 * path_snr * setup.used * setup.mean_square_slope)))


@kernel
def _learn_lasting_error(tracker: Tracker, findings: Findings, frame: Frame, user: int, lasting: float) -> None:
    status, cov, size = frame.fixes.status[user], tracker.lasting_cov[user], frame.setup.unknowns
    fresh = tracker.mode[user] == NO_TRACK or tracker.by_delays.fixes[user] <= 1
    doubted = findings.misfits or findings.misfitting[user] or findings.too_few
    if status == ABSENT or not (status == OK or fresh or doubted):
        return
    lasting = 1.0 if doubted or findings.leans else max(lasting, 1 - 1 / findings.widening[user])
    share = 1.0 if fresh else min(max(frame.elapsed_s / COV_MEMORY_S, 1 / tracker.by_delays.fixes[user], 1e-2), 1.0)
    for row in range(size):
        for column in range(size):
            cov[row, column] += share * (lasting * frame.fixes.cov[user, row, column] - cov[row, column])


@kernel
def _advance(tracker: Tracker, findings: Findings, frame: Frame, user: int, repeats: float) -> bool:
    """Starts the filter, or moves it on to this frame. Returns whether there are phases for it to look at."""
    work, locks, tracks, step_s = tracker.by_phases, tracker.locks, tracker.by_delays, frame.elapsed_s
    possible = tracker.uses_phase and tracks.alive[user] and step_s > 0 and not (findings.gross or findings.too_few)
    if locks.frames[user] == 0:
        locks.pause[user] -= 1
        ready = (
            possible and locks.pause[user] <= 0 and frame.fixes.status[user] == OK and tracks.fixes[user] > LEAST_FIXES
        )
        if ready and tracks.strays[user] == 0 and phase_step_var(work, 2 * FIRST_SPEED_VAR, step_s) < MOST_STEP_VAR:
            start_filter(work, tracks, frame, user, tracker.lasting_cov[user], tracker.sample_rate_hz)
            start_phases(tracker.phases, work, frame, user)
            locks.frames[user], locks.surprise[user], locks.coherence[user], locks.strays[user] = 1, 1.0, 1.0, 0.0
        return bool(locks.frames[user] > 0)
    cov = work.filters.cov[user]
    speed_var = cov[VELOCITY + X, VELOCITY + X] + cov[VELOCITY + Y, VELOCITY + Y]
    locks.unheard_s[user] += step_s
    if not possible or not phase_step_var(work, speed_var, locks.unheard_s[user]) < MOST_STEP_VAR:
        locks.frames[user], locks.unheard_s[user] = 0, 0.0
        return False
    read_pose(work, frame.setup, user)
    predict(work, frame, user, tracker.lasting_cov[user])
    locks.frames[user] += 1
    locks.height_due_s[user] -= step_s
    if locks.height_due_s[user] <= 0:
        locks.height_due_s[user] = HEIGHT_EVERY_S
        observe_height(work, user)
    if frame.fixes.status[user] == ABSENT:
        return False
    every = 1 if frame.setup.unknowns > TIME else FIX_EVERY
    if (locks.frames[user] + user) % every == 0:
        stray = 0.0 if observe_fix(work, tracker.sensitivity, frame, user, max(repeats / every, 1.0)) else 1.0
        locks.strays[user] += (stray - locks.strays[user]) * every / min(STRAY_MEMORY, locks.frames[user] + 32)
    return True


@kernel
def _check_phases(tracker: Tracker, frame: Frame, user: int) -> None:
    """Observes them, and drops a lock that has lately not fitted."""
    work, locks = tracker.by_phases, tracker.locks
    surprise = observe_phases(tracker.phases, work, tracker.paths, frame, user)
    locks.unheard_s[user] = 0
    locks.surprise[user] += (surprise - locks.surprise[user]) / PHASE_MEMORY
    locks.coherence[user] += (tracker.phases.coherence - locks.coherence[user]) / PHASE_MEMORY
    fits = locks.surprise[user] < MOST_SURPRISE and locks.coherence[user] > LEAST_COHERENCE
    if not (fits and locks.strays[user] < MOST_STRAY_SHARE):
        locks.frames[user], locks.pause[user] = 0, locks.next_pause[user]
        locks.next_pause[user] = min(2 * locks.next_pause[user], LONGEST_PAUSE)
    elif locks.frames[user] > LONGEST_PAUSE:
        locks.next_pause[user] = FIRST_PAUSE


@inline
def _publish(tracker: Tracker, frame: Frame, user: int) -> None:
    state, cov, tracks, work = tracker.state[user], tracker.cov[user], tracker.by_delays, tracker.by_phases
    if tracker.locks.frames[user] > PROBATION_FRAMES:
        tracker.mode[user] = CARRIER
        steady(tracker.steadied, work, user)
        assign_values(state, tracker.steadied.mean)
        assign_matrix(cov, tracker.steadied.cov)
        setup, least_m = frame.setup, LEAST_ERROR_IN_ECHOES_M if work.echo_var > ROOMY_RAD2 else LEAST_ERROR_M
        for axis in X, Y:
            cov[axis, axis] += least_m**2 + total_of(setup.survey_var) / (setup.antennas * setup.samples_per_m**2)
    else:
        tracker.mode[user] = DELAYS if tracks.alive[user] else NO_TRACK
        assign_values(state, tracks.state[user])
        assign_matrix(cov, tracks.cov[user])
        for row in X, Y:
            for column in X, Y:
                cov[row, column] += tracker.lasting_cov[user, row, column]
            cov[row, row] += BOB_SHIFT_M**2
