"""The stage that tracks each user, by the carrier phase while it is locked to that, and else by the delays.

The track from delays always runs, so there is one to fall back on.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model.checks import can_follow_phase
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.numerics.small import assign_matrix, assign_values, scale_values, total_of
from rx_pipeline.stages.echoes.likelihood import BLUR, DIRECT, FLOOR, MIDDLE, NEAR
from rx_pipeline.stages.echoes.localizer import Echoes
from rx_pipeline.stages.frame import ABSENT, OK, Frame, message_var
from rx_pipeline.stages.locate.sensitivity import Sensitivity, find_height_shift, make_sensitivity
from rx_pipeline.stages.setup import POSE_SIZE, Setup, X, Y
from rx_pipeline.stages.track.anchors import HEIGHT_EVERY_S, observe_fix, observe_height, start_filter
from rx_pipeline.stages.track.drift import Steadied, is_spinning, make_steadied, steady
from rx_pipeline.stages.track.kalman import SPEED, STATE_SIZE, Tracks, follow, make_tracks
from rx_pipeline.stages.track.lock import (
    PROBATION_STEPS,
    Locks,
    begin_lock,
    count_fix,
    is_step_due,
    judge_lock,
    make_locks,
    may_start,
)
from rx_pipeline.stages.track.paths import Paths, Whiteners, make_paths, weigh_in_echoes, weigh_in_the_open
from rx_pipeline.stages.track.phases import Phases, make_phases, observe_phases, start_phases
from rx_pipeline.stages.track.state import (
    PhaseFilters,
    has_echoes,
    make_phase_filters,
    predict,
    read_pose,
)
from rx_pipeline.stages.watch.findings import Findings

NO_TRACK, DELAYS, CARRIER = range(3)  # a user's mode
BOB_SD_M, BOB_EVERY = 0.015, 32  # of a walker's height; fixes between looks at what that does to a position
ROOMY_RAD2 = 0.04  # with less than this in the phases, the fixes hardly feel the room
PASSING_S = 0.008  # in a room, how long the part of a fix's error stays that does not last
LASTING_IN_ECHOES = 0.5  # of a fix's covariance
STEADY_ECHOES = 0.75  # real echoes are a few mirror images, so a walk averages them out less than the filter expects
COV_MEMORY_S = 0.1
LEAST_ERROR_M, LEAST_ERROR_IN_ECHOES_M = 0.0005, 0.003  # what no filter can know of: a survey's last millimetres


class Tracker(Struct):
    mode: Array  # (users,): the output, with the next two
    state: Array  # (users, STATE_SIZE)
    cov: Array
    lasting_cov: Array  # (users, POSE_SIZE, POSE_SIZE): of the part of the fixes' error that lasts
    bob_shift_m: Array  # (users, 2): what one deviation of it does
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
    by_phases = make_phase_filters(
        setup, users if uses_phase else 0, radio.carrier_hz, in_echoes=scenario.receiver.echoes
    )
    return Tracker(
        mode=np.full(users, NO_TRACK),
        state=np.zeros((users, STATE_SIZE)),
        cov=np.zeros((users, STATE_SIZE, STATE_SIZE)),
        lasting_cov=np.zeros((users, POSE_SIZE, POSE_SIZE)),
        bob_shift_m=np.zeros((users, 2)),
        by_delays=make_tracks(users),
        by_phases=by_phases,
        steadied=make_steadied(by_phases),
        locks=make_locks(users),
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
    if not tracker.by_phases.drifting and is_spinning(tracker.by_phases, tracker.locks.steps):
        tracker.by_phases.drifting = True
        for user in range(len(tracker.mode)):  # they have taken part of the drift for something else
            tracker.locks.steps[user] = 0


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
    """Starts the phase filter, or moves it on to this frame. Returns whether it wants to see the phases."""
    work, locks, tracks = tracker.by_phases, tracker.locks, tracker.by_delays
    if not (tracker.uses_phase and tracks.alive[user] and frame.elapsed_s > 0) or findings.gross or findings.too_few:
        locks.steps[user] = 0
        return False
    if locks.steps[user] == 0:
        if may_start(locks, work, tracks, frame, user):
            start_filter(work, tracks, frame, user, tracker.lasting_cov[user], tracker.sample_rate_hz)
            start_phases(tracker.phases, work, frame, user)
            begin_lock(locks, user)
        return bool(locks.steps[user] > 0)
    if not is_step_due(locks, work, frame, user):
        return False
    step_s, slip = locks.step_s[user], locks.slip[user]
    locks.step_s[user] = locks.slip[user] = 0
    read_pose(work, frame.setup, user)
    predict(work, frame.setup, user, step_s, slip, tracker.lasting_cov[user])
    locks.height_due_s[user] -= step_s
    if locks.height_due_s[user] <= 0:
        locks.height_due_s[user] = HEIGHT_EVERY_S
        observe_height(work, user)
    if frame.fixes.status[user] == ABSENT:
        return False
    count_fix(
        locks, user, observe_fix(work, tracker.sensitivity, frame, user, max(repeats * frame.elapsed_s / step_s, 1.0))
    )
    return True


@inline
def _check_phases(tracker: Tracker, frame: Frame, user: int) -> None:
    surprise = observe_phases(
        tracker.phases, tracker.by_phases, tracker.paths, frame, user, tracker.locks.unheard_s[user]
    )
    judge_lock(tracker.locks, user, surprise, tracker.phases.coherence)


@inline
def _publish(tracker: Tracker, frame: Frame, user: int) -> None:
    state, cov, tracks, work = tracker.state[user], tracker.cov[user], tracker.by_delays, tracker.by_phases
    if tracker.locks.steps[user] > PROBATION_STEPS:
        tracker.mode[user] = CARRIER
        steady(tracker.steadied, work, user)
        assign_values(state, tracker.steadied.mean)
        assign_matrix(cov, tracker.steadied.cov)
        for axis in X, Y:  # to this frame, if the filter has skipped it
            state[axis] += state[SPEED + axis] * tracker.locks.step_s[user]
        setup, least_m = frame.setup, LEAST_ERROR_IN_ECHOES_M if work.echo_var > ROOMY_RAD2 else LEAST_ERROR_M
        for axis in X, Y:
            scale_values(cov[axis, :SPEED], 1 + STEADY_ECHOES * min(work.echo_var, 1.0))
            cov[axis, axis] += least_m**2 + total_of(setup.survey_var) / (setup.antennas * setup.samples_per_m**2)
            if has_echoes(work):  # for someone who has not walked yet, the passing part of the error lasts too
                for other in X, Y:
                    cov[axis, other] += work.unwalked[user] * tracker.lasting_cov[user, axis, other]
    else:
        tracker.mode[user] = DELAYS if tracks.alive[user] else NO_TRACK
        assign_values(state, tracks.state[user])
        assign_matrix(cov, tracks.cov[user])
        bob_m = tracker.bob_shift_m[user]
        if frame.fixes.status[user] != ABSENT and tracks.fixes[user] % BOB_EVERY == BOB_EVERY // 2:
            find_height_shift(tracker.sensitivity, frame, user)
            bob_m[X], bob_m[Y] = BOB_SD_M * tracker.sensitivity.shift[X], BOB_SD_M * tracker.sensitivity.shift[Y]
        for row in X, Y:
            for column in X, Y:
                cov[row, column] += tracker.lasting_cov[user, row, column] + bob_m[row] * bob_m[column]
