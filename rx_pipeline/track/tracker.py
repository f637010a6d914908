"""The stage that tracks each user, by the carrier phase while it is locked to that, and else by the delays.

The track from delays always runs, so there is one to fall back on.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.echoes.likelihood import BLUR, DIRECT, FLOOR, MIDDLE, NEAR
from rx_pipeline.locate.echoes.localizer import Echoes
from rx_pipeline.locate.sensitivity import Sensitivity, find_height_shift
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.numerics.small import assign_matrix, assign_values, scale_values, total_of
from rx_pipeline.paths import Setup, X, Y
from rx_pipeline.sounding import ABSENT, OK, Soundings, fresh_users
from rx_pipeline.track import lock
from rx_pipeline.track.anchors import HEIGHT_EVERY_S, observe_fix, observe_height, read_timed_pose, start_filter
from rx_pipeline.track.drift import Steadied, is_spinning, steady
from rx_pipeline.track.gains import Gains, Whiteners, weigh_in_echoes, weigh_in_the_open
from rx_pipeline.track.kalman import SPEED, STATE_SIZE, Tracks, follow
from rx_pipeline.track.phases import Phases, anchor_phases, observe_phases
from rx_pipeline.track.state import PhaseFilters, has_echoes, predict
from rx_pipeline.watch.findings import Findings

NO_TRACK, DELAYS, CARRIER = range(3)  # a user's mode
BOB_SD_M, BOB_EVERY = 0.015, 32  # of a walker's height; fixes between checks of what that does to a position
REVERBERANT_RAD2 = 0.04  # with less than this in the phases, the fixes hardly feel the room
PASSING_S = 0.008  # in a room, how long the part of a fix's error stays that does not last
LASTING_IN_ECHOES = 0.5  # of a fix's covariance
STEADY_ECHOES = 0.75  # real echoes are a few mirror images, so a walk averages them out less than the filter expects
COV_MEMORY_S = 0.1
MOST_PHASE_ANTENNAS, MOST_WHITENING_VALUES = 128, 2**24  # larger sites keep to tracks from delays
LEAST_ERROR_M, LEAST_ERROR_IN_ECHOES_M = 0.0002, 0.003  # what no filter can know of: a survey's last millimetres


class Tracker(Struct):
    def __init__(self, setup: Setup, geometry: Geometry) -> None:
        scenario, band = geometry.scenario, geometry.band
        users, in_echoes = len(scenario.users), scenario.receiver.echoes
        whitening = users * setup.guides * setup.subcarriers**2 * in_echoes
        small = setup.antennas <= MOST_PHASE_ANTENNAS and whitening <= MOST_WHITENING_VALUES
        self.uses_phase = scenario.receiver.carrier_phase and small
        self.mode = np.full(users, NO_TRACK)  # the output, with the next two, at each user's latest sounding
        self.state = np.zeros((users, STATE_SIZE))
        self.cov = np.zeros((users, STATE_SIZE, STATE_SIZE))
        self.lasting_cov = np.zeros((users, 2, 2))  # of the part of the fixes' error that lasts
        self.bob_shift_m = np.zeros((users, 2))  # what one deviation of a walker's height does to a fix
        self.by_delays = Tracks(users)
        centre_hz = scenario.radio.carrier_hz + band.offset_hz[band.occupied].mean()
        self.by_phases = PhaseFilters(setup, users * self.uses_phase, centre_hz, in_echoes=in_echoes)
        self.steadied = Steadied(self.by_phases)
        self.locks = lock.Locks(users)
        self.phases = Phases(setup, users)
        self.gains = Gains(setup)
        self.sensitivity = Sensitivity(setup)


@kernel
def track_in_the_open(tracker: Tracker, findings: Findings, latest: Soundings) -> None:
    for user in fresh_users(latest):
        if _advance(tracker, findings, latest, user, _lasting_in_the_open(latest, user), repeats=1.0):
            weigh_in_the_open(tracker.gains, latest, user)
            _check_phases(tracker, latest, user)
        _publish(tracker, latest, user)


@kernel
def track_in_echoes(
    tracker: Tracker, whiteners: Whiteners, echoes: Echoes, findings: Findings, latest: Soundings
) -> None:
    shares, work = echoes.room.shares, tracker.by_phases
    # The echoes that the whitening cannot take out turn a direct path by about their amplitude over its own.
    work.echo_var = 2 * (shares[BLUR] + shares[NEAR] + shares[FLOOR] + 0.2 * shares[MIDDLE]) / shares[DIRECT]
    reverberant = min(work.echo_var / REVERBERANT_RAD2, 1.0)
    for user in fresh_users(latest):
        repeats = 1 + reverberant * max(PASSING_S / max(latest.elapsed_s[user], 1e-9) - 1, 0.0)
        lasting = max(LASTING_IN_ECHOES * reverberant, _lasting_in_the_open(latest, user))
        if _advance(tracker, findings, latest, user, lasting, repeats):
            weigh_in_echoes(tracker.gains, whiteners, echoes, latest, user, work.pose)
            _check_phases(tracker, latest, user)
        _publish(tracker, latest, user)


@inline
def _lasting_in_the_open(latest: Soundings, user: int) -> float:
    """The share of a delay's variance that is the survey's and the height's, and so stays from one fix to the next."""
    setup = latest.setup
    if setup.slacks == 0 and setup.height_var_m2 == 0:
        return 0.0
    path_snr = latest.power[user] * setup.guides / (setup.antennas * latest.message_var[user])
    lasting = total_of(setup.survey_var) / setup.antennas + setup.height_var_m2 * (setup.samples_per_m / 4) ** 2
    return float(lasting / (lasting + 1 / (2 * path_snr * setup.used * setup.mean_square_slope)))


@inline
def _learn_lasting_error(tracker: Tracker, findings: Findings, latest: Soundings, user: int, lasting: float) -> None:
    status, cov, fixes = latest.fixes.status[user], tracker.lasting_cov[user], tracker.by_delays.fixes[user]
    new, fix_cov = tracker.mode[user] == NO_TRACK or fixes <= 1, latest.fixes.cov[user]
    doubted = findings.misfits or findings.misfitting[user] or findings.too_few
    if status == ABSENT or not (status == OK or new or doubted):
        return
    lasting = 1.0 if doubted or findings.biased else max(lasting, 1 - 1 / findings.widening[user])
    share = 1.0 if new else min(max(latest.elapsed_s[user] / COV_MEMORY_S, 1 / fixes, 1e-2), 1.0)
    if not (new or doubted or findings.biased):  # a harmonic mean, as a vague fix hardly moves the track
        usual, own = cov[X, X] + cov[Y, Y] + 1e-12, lasting * (fix_cov[X, X] + fix_cov[Y, Y])
        share *= usual / (share * usual + (1 - share) * own)
    for row in X, Y:
        for column in X, Y:
            cov[row, column] += share * (lasting * fix_cov[row, column] - cov[row, column])


@kernel
def _advance(
    tracker: Tracker, findings: Findings, latest: Soundings, user: int, lasting: float, repeats: float
) -> bool:
    """Moves both filters on to this sounding. Returns whether the phases are wanted, as seen from `by_phases.pose`."""
    work, locks, tracks, elapsed_s = tracker.by_phases, tracker.locks, tracker.by_delays, latest.elapsed_s[user]
    follow(tracks, latest, user, repeats)
    _learn_lasting_error(tracker, findings, latest, user, lasting)
    if not (tracker.uses_phase and tracks.alive[user] and elapsed_s >= 0) or findings.gross or findings.too_few:
        locks.steps[user] = 0
        return False
    if elapsed_s == 0:
        return False
    if locks.steps[user] == 0:
        if not lock.may_start(locks, work, tracks, latest, user):
            return False
        start_filter(work, latest, user, tracks.filters.mean[user], tracker.lasting_cov[user])
        lock.begin_lock(locks, user)
        anchor_phases(tracker.phases, work, latest, user)
    elif not (lock.is_step_due(locks, work, user, elapsed_s) and _step(tracker, latest, user, repeats)):
        return False
    read_timed_pose(work, latest, user)
    return True


@inline
def _step(tracker: Tracker, latest: Soundings, user: int, repeats: float) -> bool:
    """Of the phase filter. Returns whether there is a fix."""
    work, locks = tracker.by_phases, tracker.locks
    step_s, locks.step_s[user], followed = locks.step_s[user], 0, lock.can_predict_phases(locks, work, user)
    predict(work, latest.setup, user, step_s, tracker.lasting_cov[user])
    locks.height_due_s[user] -= step_s
    if locks.height_due_s[user] <= 0:
        locks.height_due_s[user] = HEIGHT_EVERY_S
        observe_height(work, user)
    if latest.fixes.status[user] == ABSENT:
        steady(tracker.steadied, work, user)
        return False
    repeats = max(repeats * latest.elapsed_s[user] / step_s, 1.0)
    lock.count_fix(locks, user, observe_fix(work, tracker.sensitivity, latest, user, repeats))
    if followed:
        locks.unfollowed_s[user] = 0
    else:
        anchor_phases(tracker.phases, work, latest, user)
    return True


@kernel
def _check_phases(tracker: Tracker, latest: Soundings, user: int) -> None:
    work, locks = tracker.by_phases, tracker.locks
    surprise = observe_phases(tracker.phases, work, tracker.gains, latest, user, locks.unheard_s[user])
    lock.judge_lock(locks, user, surprise, tracker.phases.coherence)
    work.drifting = work.drifting or is_spinning(work, locks.steps)
    steady(tracker.steadied, work, user)


@inline
def _publish(tracker: Tracker, latest: Soundings, user: int) -> None:
    state, cov, tracks, work = tracker.state[user], tracker.cov[user], tracker.by_delays, tracker.by_phases
    if tracker.locks.steps[user] > lock.PROBATION_STEPS:
        tracker.mode[user] = CARRIER
        assign_values(state, tracker.steadied.filters.mean[user])
        assign_matrix(cov, tracker.steadied.filters.cov[user])
        for axis in X, Y:  # to this sounding, if the filter has skipped it
            state[axis] += state[SPEED + axis] * tracker.locks.step_s[user]
        setup, least_m = latest.setup, LEAST_ERROR_IN_ECHOES_M if work.echo_var > REVERBERANT_RAD2 else LEAST_ERROR_M
        for axis in X, Y:
            scale_values(cov[axis, :SPEED], 1 + STEADY_ECHOES * min(work.echo_var, 1.0))
            cov[axis, axis] += least_m**2 + total_of(setup.survey_var) / (setup.antennas * setup.samples_per_m**2)
            if has_echoes(work):  # for someone who has not walked yet, the passing part of the error lasts too
                for other in X, Y:
                    cov[axis, other] += work.first_echoes_kept[user] * tracker.lasting_cov[user, axis, other]
    else:
        tracker.mode[user] = DELAYS if tracks.alive[user] else NO_TRACK
        assign_values(state, tracks.filters.mean[user])
        assign_matrix(cov, tracks.filters.cov[user])
        bob_m = tracker.bob_shift_m[user]
        if latest.fixes.status[user] != ABSENT and tracks.fixes[user] % BOB_EVERY == BOB_EVERY // 2:
            find_height_shift(tracker.sensitivity, latest, user)
            bob_m[X], bob_m[Y] = BOB_SD_M * tracker.sensitivity.shift[X], BOB_SD_M * tracker.sensitivity.shift[Y]
        for row in X, Y:
            for column in X, Y:
                cov[row, column] += tracker.lasting_cov[user, row, column] + bob_m[row] * bob_m[column]
