"""The localizer for rooms with echoes: it follows each user's last clouds, and searches the area when in doubt."""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.budget import add_geometry
from rx_pipeline.locate.echoes.cloud import CLOUD_RADIUS, Cloud, draw_pose, move_cloud
from rx_pipeline.locate.echoes.hypotheses import (
    BEST,
    HOPELESS,
    Hypotheses,
    add_hypothesis,
    age_hypotheses,
    rank,
    recall,
    store,
)
from rx_pipeline.locate.echoes.likelihood import EchoModel, suppose_room
from rx_pipeline.locate.echoes.room import YOUNG, Room, late_var, learn_room
from rx_pipeline.locate.echoes.starts import Starts, propose_starts, take_start
from rx_pipeline.locate.echoes.wiener import Wiener, filter_channel
from rx_pipeline.locate.search import Grid
from rx_pipeline.locate.sensitivity import Sensitivity
from rx_pipeline.locate.verdict import SEPARATE, Candidates, add_candidate, judge, outside_penalty, weigh_rivals
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.numerics.linalg import power
from rx_pipeline.numerics.small import assign_matrix, assign_values, fill_values, inner
from rx_pipeline.paths import TIME, Setup, X, Y, copy_pose, squared_deviations
from rx_pipeline.sounding import ABSENT, AMBIGUOUS, OK, Soundings, channel_power, is_heard, mark_absent, share_of

MOST_TRIED = 5  # starts
FOLLOWING_STEPS, SEARCHING_STEPS = 4, 10
MOST_PATIENCE, LONGEST_UNSEARCHED_S = 512, 5.0  # between searches that find nothing new; the first is in soundings
DOUBT_HASTE = 32  # how much sooner a doubt brings the next search
EVIDENCE = 14.0  # the log likelihood ratio that noise alone does not reach
LEAST_DIRECT = 0.05  # of the power: with less, the onset may be an echo's
RIVAL_DOUBT = 2.0  # real echoes are a few mirror images, not a Gaussian process, so the odds are less sure
PASSING_S = 0.5  # a misfit that lasts longer is the room's doing
JUMP = 100.0  # squared standard deviations
DOUBTFUL, UNEXPLAINED_FROM = 5.0, 12.0  # standard deviations of the whitened energy


class Echoes(Struct):
    """One thread's work arrays. All threads share `room` and `hypotheses`."""

    def __init__(self, geometry: Geometry, setup: Setup, grid: Grid, room: Room, hypotheses: Hypotheses) -> None:
        self.room = room
        self.hypotheses = hypotheses
        self.model = EchoModel(geometry)
        self.starts = Starts(setup, grid)
        self.cloud = Cloud(setup)
        self.wiener = Wiener(setup)
        self.candidates = Candidates()
        self.sensitivity = Sensitivity(setup)
        self.range_m = geometry.typical_range_m()  # a typical path's length


@kernel
def locate_in_echoes(work: Echoes, latest: Soundings, thread: int, threads: int) -> None:
    """Fills `latest.fixes`."""
    hypotheses = work.hypotheses
    suppose_room(work.model, work.room.shares)
    latest.late_var = late_var(work.room, latest.setup)
    for user in share_of(latest, thread, threads):
        if not is_heard(latest, user):
            mark_absent(latest, user)
            continue
        hypotheses.unsearched[user] += max(latest.elapsed_s[user] * MOST_PATIENCE / LONGEST_UNSEARCHED_S, 1.0)
        followed = _follow(work, latest, user)
        explained = _conclude(work, latest, user)
        waited, patience = hypotheses.unsearched[user], hypotheses.patience[user]
        lost = _is_lost(latest, hypotheses, user)
        # A search that has just found nothing new would find nothing now.
        in_doubt = not (followed and explained) and (waited > patience / DOUBT_HASTE or lost)
        due = waited > patience * (1 + user % 16 / 16)  # so that users come due apart
        unconfirmed = work.room.observations < YOUNG and hypotheses.recent_fixes[user] < 2
        if in_doubt or due or unconfirmed:
            _search(work, latest, user)
            _conclude(work, latest, user)
            patience = max(patience, int(waited) - 1) if due else patience  # one slow sounding may be a long wait
            hypotheses.unsearched[user], hypotheses.patience[user] = 0, min(4 * patience + 3, MOST_PATIENCE)
            if _is_lost(latest, hypotheses, user):  # so that whatever follows junk is searched for
                hypotheses.patience[user] = hypotheses.recent_fixes[user] = 0
        age_hypotheses(hypotheses, user, latest.elapsed_s[user])


@inline
def _is_lost(latest: Soundings, hypotheses: Hypotheses, user: int) -> bool:
    jump = _apart(hypotheses.recent[user], hypotheses.pose[user, BEST], hypotheses.cov[user, BEST])
    return bool(latest.fixes.status[user] == ABSENT or jump > JUMP)


@kernel
def _settle(work: Echoes, latest: Soundings, user: int, most_steps: int, least_steps: int) -> float:
    """Moves the cloud until it has seen the posterior's bulk. Returns its cost."""
    cloud, cost = work.cloud, np.inf
    for step in range(1, most_steps + 1):
        cost = move_cloud(cloud, work.model, latest, user)
        if cloud.settled and step >= least_steps:
            break
    return cost + outside_penalty(latest.setup, cloud.pose, cloud.cov[X, X], cloud.cov[Y, Y])


@kernel
def cost_in_echoes(work: Echoes, latest: Soundings, user: int, late: Array) -> float:
    """Of the sounding, if the user is about where its track expects it and the waveguides are so many samples late."""
    cloud, expected = work.cloud, latest.fixes.expected[user]
    assign_values(work.model.late, late)
    suppose_room(work.model, work.room.shares)
    recall(work.hypotheses, user, BEST, cloud)
    copy_pose(cloud.pose, expected)
    cloud.cov[TIME, TIME] += inner(late, late) / CLOUD_RADIUS**2  # the fix's time offset may have taken that up
    cost = _settle(work, latest, user, FOLLOWING_STEPS, least_steps=1)
    fill_values(work.model.late, 0.0)
    for axis in X, Y:
        cloud.cov[axis, axis] += latest.fixes.expected_var_m2[user]
    return cost + _apart(expected, cloud.pose, cloud.cov) / 2


@kernel
def _follow(work: Echoes, latest: Soundings, user: int) -> bool:
    """Returns whether the best of the user's clouds has found it near where it was."""
    hypotheses, cloud, best, near = work.hypotheses, work.cloud, np.inf, False
    for index in range(hypotheses.count[user]):
        recall(hypotheses, user, index, cloud)
        cost = _settle(work, latest, user, FOLLOWING_STEPS, least_steps=1)
        if cost < best:
            best, near = cost, cloud.settled and _apart(hypotheses.pose[user, index], cloud.pose, cloud.cov) < SEPARATE
        store(hypotheses, user, index, cloud, cost if cloud.settled else np.inf)
    rank(hypotheses, user)
    return near


@inline
def _apart(one: Array, other: Array, cov: Array) -> float:
    return squared_deviations(cov, one[X] - other[X], one[Y] - other[Y])


@inline
def _weigh_recent_place(work: Echoes, latest: Soundings, user: int) -> None:
    """A cloud can slide along a ridge of the likelihood. The place that it has left is then a rival."""
    hypotheses, cloud = work.hypotheses, work.cloud
    recall(hypotheses, user, BEST, cloud)
    apart = _apart(hypotheses.recent[user], cloud.pose, cloud.cov)
    if hypotheses.recent_fixes[user] > 0 and apart > SEPARATE:
        copy_pose(cloud.pose, hypotheses.recent[user])
        cost = move_cloud(cloud, work.model, latest, user)
        # A single peak would cost half of `apart` there, less what the cloud's near edge sees of it.
        if cost < hypotheses.cost[user, BEST] + min(HOPELESS, (math.sqrt(apart) - CLOUD_RADIUS) ** 2 / 2):
            add_candidate(work.candidates, hypotheses.recent[user], cost)
            add_hypothesis(hypotheses, user, cloud, max(cost, hypotheses.cost[user, BEST]))


@kernel
def _search(work: Echoes, latest: Soundings, user: int) -> None:
    hypotheses, first_cost = work.hypotheses, np.inf
    propose_starts(work.starts, work.model, latest, user)
    for _ in range(MOST_TRIED):
        start_cost = take_start(work.starts, work.cloud, latest.setup)
        first_cost = min(first_cost, start_cost)
        if not start_cost < first_cost + 2 * HOPELESS:
            break
        cost = _settle(work, latest, user, SEARCHING_STEPS, least_steps=3)
        if hypotheses.count[user] == 0 or cost < hypotheses.cost[user, BEST] + HOPELESS:
            add_hypothesis(hypotheses, user, work.cloud, cost)


@kernel
def _conclude(work: Echoes, latest: Soundings, user: int) -> bool:
    """Makes the best hypothesis the user's fix. Returns whether the room's model explains the channel there."""
    setup, fixes, hypotheses = latest.setup, latest.fixes, work.hypotheses
    values, heard = setup.guides * setup.used, latest.power[user] / latest.message_var[user]
    if hypotheses.count[user] == 0 or not hypotheses.cost[user, BEST] < values * heard - EVIDENCE:
        mark_absent(latest, user)
        return False
    copy_pose(fixes.pose[user], hypotheses.pose[user, BEST])
    assign_matrix(fixes.cov[user], hypotheses.cov[user, BEST])
    fixes.misfit[user] = filter_channel(work.wiener, work.model, latest, user)
    fixes.inflation[user] = max(fixes.misfit[user] / values, 1.0)
    add_geometry(work.sensitivity, latest, user, work.range_m)
    surprise, direct = (fixes.misfit[user] - values) / math.sqrt(values), 0.0
    for gain in fixes.gain[user]:
        direct += power(gain)
    hypotheses.shapeless[user] = hypotheses.cost[user, BEST] > values * (1 + math.log(heard)) - EVIDENCE
    has_onset = direct >= LEAST_DIRECT * setup.blend**2 * setup.guides * channel_power(latest, user)
    explained = surprise <= UNEXPLAINED_FROM and has_onset and not hypotheses.shapeless[user]
    work.candidates.count = 0
    for index in range(hypotheses.count[user]):
        add_candidate(work.candidates, hypotheses.pose[user, index], hypotheses.cost[user, index])
    _weigh_recent_place(work, latest, user)
    weigh_rivals(work.candidates, latest, user, RIVAL_DOUBT)
    judge(latest, user, explained)
    return bool(explained and surprise < DOUBTFUL)


@kernel
def learn_from_fix(work: Echoes, latest: Soundings, user: int, is_due: bool) -> None:
    """Learns the room from a sounding that is kept: when it `is_due`, and from every one while little is known.

    A misfit is believed only once it has lasted, so that junk leaves the room alone.
    """
    room, status, young = work.room, latest.fixes.status[user], work.room.observations < YOUNG
    fits = status in (OK, AMBIGUOUS)
    if fits or room.explained_s[user] == -np.inf:
        room.explained_s[user] = latest.time_s[user]
    passing = abs(latest.time_s[user] - room.explained_s[user]) <= PASSING_S * min(room.observations / YOUNG, 1.0)
    if not fits and (passing or work.hypotheses.shapeless[user]):
        return
    for _ in range(3 if young else int(is_due)):
        recall(work.hypotheses, user, BEST, work.cloud)
        draw_pose(work.cloud, room.observations)
        learn_room(room, work.model, latest, user, work.cloud.drawn)
