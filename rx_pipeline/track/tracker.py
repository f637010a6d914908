"""The stage that tracks each user, by the carrier phase while it is locked to that, and else by the delays.

The track from delays always runs, so there is one to fall back on.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.echoes.localizer import Echoes
from rx_pipeline.locate.echoes.room import reverberance
from rx_pipeline.locate.sensitivity import Sensitivity, find_dilution, find_height_shift
from rx_pipeline.locate.verdict import outside_penalty
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.numerics.small import assign_matrix, assign_values, scale_values
from rx_pipeline.paths import HEIGHT, Setup, X, Y, squared_deviations
from rx_pipeline.sounding import ABSENT, Soundings, fresh_users
from rx_pipeline.track import lock
from rx_pipeline.track.anchors import (
    HEIGHT_EVERY_S,
    observe_fix,
    observe_height,
    read_timed_pose,
    start_filter,
    start_height,
)
from rx_pipeline.track.drift import STEADIED_HEIGHT, Steadied, is_spinning, steady
from rx_pipeline.track.fading import PASSING_S, Fading, lasting_echoes, learn_fading
from rx_pipeline.track.gains import Gains, Whiteners, weigh_in_echoes, weigh_in_the_open
from rx_pipeline.track.hindsight import error_factor
from rx_pipeline.track.kalman import BY_NOISE, SPEED, STATE_SIZE, Tracks, follow
from rx_pipeline.track.lasting import Lasting, add_survey, learn_lasting
from rx_pipeline.track.phases import Phases, anchor_phases, observe_phases
from rx_pipeline.track.state import LASTING_M, LASTING_SHARE, PhaseFilters, has_echoes, predict
from rx_pipeline.track.survey import Survey, scale_errors
from rx_pipeline.watch.changes import has_stepped, is_on_trial
from rx_pipeline.watch.findings import Findings

NO_TRACK, DELAYS, CARRIER = range(3)  # a user's mode
BOB_EVERY = 32  # fixes between checks of what a height does to a position
WALKING_M_S, WALKED_S = 0.5, 10.0  # from this speed on a user's fixes bob, for so long
ROUGH_WANDER_RAD2_S = 0.01  # with more, the carrier is worth its risk only where echoes spoil the fixes
SURE_COHERENCE, SURE_FACTOR = 0.75, 3.0  # the second is of a covariance, by hindsight
SWING_M = 2.5  # what echoes do swings to and fro, so a longer walk takes its revisions back
KEPT_IN_THE_OPEN = 0.5  # of the revisions: there noise makes them, and a walk takes only some of that back
UNLIKELY = 0.1  # that the fixes have a fault
MOST_APART = 16.0  # squared deviations, between the two tracks
SUSPECTED_SHARE = 0.5  # of a fix's covariance, that may last in a shadow, and is not held against the carrier
LINEAR_SHARE = 0.1  # of a typical path's length: with a larger error, the directions to the antennas are unsure
MOST_PHASE_ANTENNAS, MOST_WHITENING_VALUES = 128, 2**24  # larger sites keep to tracks from delays
LEAST_ERROR_M, LEAST_HEIGHT_ERROR_M = 0.0001, 0.01  # what no filter can know of
HEIGHT_MEMORY_S = 3.0  # over which a height that is not followed is forgotten


class Tracker(Struct):
    def __init__(self, setup: Setup, geometry: Geometry) -> None:
        scenario, band = geometry.scenario, geometry.band
        users, in_echoes = len(scenario.users), scenario.receiver.echoes
        whitening = users * setup.guides * setup.subcarriers**2 * in_echoes
        small = setup.antennas <= MOST_PHASE_ANTENNAS and whitening <= MOST_WHITENING_VALUES
        self.uses_phase = scenario.receiver.carrier_phase and small
        self.mode = np.full(users, NO_TRACK)  # the output, with the next four, at each user's latest sounding
        self.state = np.zeros((users, STATE_SIZE))
        self.cov = np.zeros((users, STATE_SIZE, STATE_SIZE))
        self.height_m, self.height_var_m2 = np.zeros((2, users))  # from the nominal one
        self.lasting, self.linear_m = Lasting(users), LINEAR_SHARE * geometry.typical_range_m()
        self.apart_m = np.zeros((users, 2))  # what chance does not explain of the distance between the two tracks
        self.apart_cov = np.zeros((2, 2))
        self.left = np.zeros(users, np.bool_)  # the area
        self.walks = np.zeros(users)  # from zero to one
        self.by_delays, self.fading = Tracks(users), Fading(users)
        centre_hz = scenario.radio.carrier_hz + band.offset_hz[band.occupied].mean()
        self.by_phases = PhaseFilters(setup, users * self.uses_phase, centre_hz, in_echoes=in_echoes)
        self.steadied = Steadied(self.by_phases)
        self.survey = Survey(users)
        self.locks = lock.Locks(users)
        self.phases = Phases(setup, users)
        self.gains = Gains(setup)
        self.sensitivity = Sensitivity(setup)


@kernel
def track_in_the_open(tracker: Tracker, findings: Findings, latest: Soundings) -> None:
    for user in fresh_users(latest):
        if _advance(tracker, findings, latest, user):
            weigh_in_the_open(tracker.gains, latest, user)
            _check_phases(tracker, latest, user)
        _publish(tracker, latest, user)


@kernel
def track_in_echoes(
    tracker: Tracker, whiteners: Whiteners, echoes: Echoes, findings: Findings, latest: Soundings
) -> None:
    work = tracker.by_phases
    work.reverberance = reverberance(echoes.room)
    for user in fresh_users(latest):
        if _advance(tracker, findings, latest, user):
            weigh_in_echoes(tracker.gains, whiteners, echoes, latest, user, work.pose)
            _check_phases(tracker, latest, user)
        _publish(tracker, latest, user)


@kernel
def _advance(tracker: Tracker, findings: Findings, latest: Soundings, user: int) -> bool:
    """Moves both filters on to this sounding. Returns whether the phases are wanted, as seen from `by_phases.pose`."""
    work, locks, tracks, elapsed_s = tracker.by_phases, tracker.locks, tracker.by_delays, latest.elapsed_s[user]
    tracks.alive[user] &= not findings.restart[user]
    findings.restart[user] = False
    repeats = 1 + work.reverberance * max(PASSING_S / max(elapsed_s, 1e-9) - 1, 0.0)
    stepped, tracked = has_stepped(findings.changes, latest.setup, user), latest.fixes.expected_var_m2[user] < np.inf
    # In the open a true step is proven at once, and a track that waited would let a new index pass for one.
    is_witness = has_echoes(work) and tracked and not stepped and is_on_trial(findings.changes, latest.setup, user)
    follow(tracks, latest, user, repeats, is_witness)
    learn_lasting(tracker.lasting, findings, latest, user, tracks.fixes[user], work.reverberance)
    if has_echoes(work):
        learn_fading(tracker.fading, tracks, latest, user)
    _follow_height(tracker, latest, user)
    work.survey_var_m2 = findings.survey_var_m2
    # In a room the carrier goes on through a steady misfit, since it is what shows one best.
    doubted = findings.too_few or stepped or (findings.misfits and not has_echoes(work))
    if doubted or not (tracker.uses_phase and tracks.alive[user] and elapsed_s >= 0):
        locks.steps[user] = 0
        return False
    if elapsed_s == 0:
        return False
    lasting = max(tracker.lasting.share[user], LASTING_SHARE * work.reverberance)
    if locks.steps[user] == 0:
        # A filter that starts from drifting fixes takes on their error, and would then vouch for them.
        if not lock.may_start(locks, work, tracks, latest, user) or findings.likely[user] > UNLIKELY:
            return False
        start_filter(work, tracks.filters, user, tracker.lasting.fix_cov[user], lasting)
        start_height(work, user, tracker.height_m[user], tracker.height_var_m2[user] + LEAST_HEIGHT_ERROR_M**2)
        lock.begin_lock(locks, user)
        tracker.left[user] = False
        anchor_phases(tracker.phases, work, latest, user)
    elif not (lock.is_step_due(locks, work, user, elapsed_s) and _step(tracker, latest, user, lasting)):
        return False
    read_timed_pose(work, latest, user)
    return True


@inline
def _follow_height(tracker: Tracker, latest: Soundings, user: int) -> None:
    """Without the carrier. Only a fix in the open has a height of its own."""
    fixes, prior_var = latest.fixes, latest.setup.height_var_m2
    if prior_var > 0 and fixes.status[user] != ABSENT and fixes.cov[user, HEIGHT, HEIGHT] > 0:
        tracker.height_m[user], tracker.height_var_m2[user] = fixes.pose[user, HEIGHT], fixes.cov[user, HEIGHT, HEIGHT]
    elif tracker.mode[user] == NO_TRACK:
        tracker.height_m[user], tracker.height_var_m2[user] = 0, prior_var
    else:
        share = min(abs(latest.elapsed_s[user]) / HEIGHT_MEMORY_S, 1.0)
        tracker.height_var_m2[user] += share * (prior_var + tracker.height_m[user] ** 2 - tracker.height_var_m2[user])


@inline
def _step(tracker: Tracker, latest: Soundings, user: int, lasting: float) -> bool:
    """Of the phase filter. Returns whether there is a fix."""
    work, locks = tracker.by_phases, tracker.locks
    step_s, locks.step_s[user], followed = locks.step_s[user], 0, lock.can_predict_phases(locks, work, user)
    predict(work, latest.setup, user, step_s, tracker.lasting.fix_cov[user], lasting)
    locks.height_due_s[user] -= step_s
    if locks.height_due_s[user] <= 0:
        locks.height_due_s[user] = HEIGHT_EVERY_S
        observe_height(work, user)
    if latest.fixes.status[user] == ABSENT:
        steady(tracker.steadied, work, user)
        return False
    observe_fix(work, tracker.sensitivity, latest, user)
    if followed:
        locks.unfollowed_s[user] = 0
    else:
        anchor_phases(tracker.phases, work, latest, user)
    return True


@kernel
def _check_phases(tracker: Tracker, latest: Soundings, user: int) -> None:
    work, locks, apart_m = tracker.by_phases, tracker.locks, tracker.apart_m[user]
    surprise = observe_phases(tracker.phases, work, tracker.gains, latest, user, locks.unheard_s[user])
    work.drifting = work.drifting or is_spinning(work, locks.steps)
    steady(tracker.steadied, work, user)
    ours, theirs = tracker.steadied.filters, tracker.by_delays.filters
    for row in X, Y:
        apart_m[row] = ours.mean[user, row] - theirs.mean[user, row]
        for column in X, Y:
            by_delays = _cov_by_delays(tracker, user, row, column, SUSPECTED_SHARE * work.reverberance)
            tracker.apart_cov[row, column] = ours.cov[user, row, column] + by_delays
    squared = squared_deviations(tracker.apart_cov, apart_m[X], apart_m[Y])
    scale_values(apart_m, math.sqrt(max(1 - MOST_APART / (squared + 1e-9), 0.0)))
    # Outside the area it is the fixes that are wrong, if they have gone along to its edge. A false lock runs out alone.
    left = outside_penalty(latest.setup, ours.mean[user], 1.0, 1.0) > 0
    leaves = left and squared <= MOST_APART and locks.walked_m[user] > LASTING_M and _is_surer(tracker, user)
    tracker.left[user] = left = leaves or (left and tracker.left[user])
    left &= locks.coherence[user] > SURE_COHERENCE
    lock.judge_lock(locks, work, user, surprise, tracker.phases.coherence, squared > MOST_APART and not left)


@inline
def _cov_by_delays(tracker: Tracker, user: int, row: int, column: int, by_echoes: float) -> float:
    lasting = tracker.lasting
    by_height = lasting.height_var_m2[user] * lasting.lift[user, row] * lasting.lift[user, column]
    by_others = max(lasting.share[user], by_echoes) * lasting.fix_cov[user, row, column]
    by_noise = (1 - BY_NOISE * lasting.counted[user]) * tracker.by_delays.filters.cov[user, row, column]
    return float(by_noise + by_others + by_height)


@inline
def _is_surer(tracker: Tracker, user: int) -> bool:
    """Whether the track on the carrier is, by hindsight."""
    cov, by_echoes = tracker.steadied.filters.cov[user], SUSPECTED_SHARE * tracker.by_phases.reverberance
    by_delays = _cov_by_delays(tracker, user, X, X, by_echoes) + _cov_by_delays(tracker, user, Y, Y, by_echoes)
    return bool(error_factor(tracker.by_phases, user, kept=1.0) * (cov[X, X] + cov[Y, Y]) < by_delays)


@inline
def _publish(tracker: Tracker, latest: Soundings, user: int) -> None:
    """The track on the carrier, unless its phases are rough or its course is in doubt, and the other is surer."""
    state, cov, tracks, work = tracker.state[user], tracker.cov[user], tracker.by_delays, tracker.by_phases
    ours, dilution, seen = tracker.steadied.filters, tracker.lasting.dilution[user], 0.0
    if latest.fixes.status[user] != ABSENT and tracks.fixes[user] % BOB_EVERY == 2:
        find_height_shift(tracker.sensitivity, latest, user, latest.fixes.pose[user], by_power=True)
        find_dilution(tracker.sensitivity, latest.setup, latest.fixes.pose[user], work.survey_var_m2, dilution)
        assign_values(tracker.lasting.lift[user], tracker.sensitivity.shift)
    locked, by_echoes = tracker.locks.steps[user] > lock.PROBATION_STEPS, LASTING_SHARE * work.reverberance
    unplaced = 1 - work.reverberance * work.places_antennas
    smooth = locked and work.wander_rad2_s[user] < ROUGH_WANDER_RAD2_S
    surer = locked and work.reverberance == 1 and (tracker.left[user] or _is_surer(tracker, user))
    if surer or (smooth and work.reverberance * error_factor(work, user, kept=1.0) < SURE_FACTOR):
        tracker.mode[user] = CARRIER
        assign_values(state, ours.mean[user])
        assign_matrix(cov, ours.cov[user])
        least_var = max(work.reverberance * work.mirrored_m**2, LEAST_ERROR_M**2)
        swing = (SWING_M / max(tracker.locks.walked_m[user], SWING_M)) ** 3
        factor = error_factor(work, user, kept=max(swing, unplaced if has_echoes(work) else KEPT_IN_THE_OPEN))
        scale_errors(tracker.survey, tracker.steadied, latest.setup, user, factor, cov)
        for row in X, Y:
            state[row] += state[SPEED + row] * tracker.locks.step_s[user]  # to this sounding, if it was skipped
            cov[row, row] += least_var
            for column in X, Y:
                cov[row, column] += tracker.apart_m[user, row] * tracker.apart_m[user, column]
        tracker.height_m[user] = ours.mean[user, STEADIED_HEIGHT]
        tracker.height_var_m2[user] = ours.cov[user, STEADIED_HEIGHT, STEADIED_HEIGHT] + LEAST_HEIGHT_ERROR_M**2
        tracker.height_var_m2[user] += add_survey(tracker.lasting, user, work.survey_var_m2, unplaced, by_echoes, cov)
    else:
        tracker.mode[user] = DELAYS if tracks.alive[user] else NO_TRACK
        seen, by_echoes = lasting_echoes(tracker.fading, tracks, tracker.lasting, user, work.wavenumber)
        seen, by_echoes = work.reverberance * seen, work.reverberance * by_echoes
        assign_values(state, tracks.filters.mean[user])
        assign_matrix(cov, tracks.filters.cov[user])
        for row in X, Y:
            for column in X, Y:
                cov[row, column] = _cov_by_delays(tracker, user, row, column, by_echoes)
    # Both filters are linear. Where that fails, the fixes err the same way for seconds, and nothing averages out.
    unaveraged = min((cov[X, X] + cov[Y, Y]) / tracker.linear_m**2, 1.0) ** 3 * (1 - seen)
    for row in X, Y:
        for column in X, Y:
            cov[row, column] += unaveraged * tracker.lasting.fix_cov[user, row, column]
    _note_walking(tracker, user, abs(latest.elapsed_s[user]))


@inline
def _note_walking(tracker: Tracker, user: int, elapsed_s: float) -> None:
    state, cov, sure_m2_s2 = tracker.state[user], tracker.cov[user], 0.0
    for axis in SPEED + X, SPEED + Y:
        sure_m2_s2 += state[axis] ** 2 - 4 * cov[axis, axis]
    faded = tracker.walks[user] - elapsed_s / WALKED_S
    tracker.walks[user] = min(max(faded, sure_m2_s2 / WALKING_M_S**2, 0.0), 1.0)
