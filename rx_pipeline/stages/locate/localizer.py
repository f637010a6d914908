"""The localizer: a position from the delays, refined against the channel, checked, and searched for."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, at
from rx_pipeline.jit.struct import Struct
from rx_pipeline.model.scenario import Settings
from rx_pipeline.numerics.linalg import power
from rx_pipeline.stages.ep import is_heard, message_var
from rx_pipeline.stages.frame import ABSENT, OK, Frame
from rx_pipeline.stages.locate.denoise import adopt_delays, adopt_fit, mark_absent
from rx_pipeline.stages.locate.fit import Fit, make_fit, refine
from rx_pipeline.stages.locate.search import Grid, Search, has_rival, make_search, reflect, scan_area, take_peak
from rx_pipeline.stages.locate.trilateration import Trilateration, make_trilateration, trilaterate
from rx_pipeline.stages.locate.verdict import (
    MOST_CANDIDATES,
    OUTSIDE_FROM,
    Candidates,
    add_candidate,
    expected_misfit,
    judge,
    make_candidates,
    outside_penalty,
    weigh_rivals,
)
from rx_pipeline.stages.setup import Site, antenna_count, copy_pose, trace

STRONG_PATH = 25.0  # a gain's power over its variance: noise does not reach this
AGREEMENT = 0.1  # samples between a delay and its prediction
RESOLVED = 0.7  # between two paths, in units of one over the bandwidth
GRID_LOSS = 0.15  # the most of a pose's captured energy that its nearest cell can miss
MOST_PEAKS = MOST_CANDIDATES - 3  # beside the delays' position, the last fix and the mirror image


class Locator(Struct):
    trilateration: Trilateration
    fit: Fit
    search: Search
    candidates: Candidates
    last_pose: Array
    delay: Array  # scratch (antennas,)
    by_divergence: int  # OMP has no posterior for the delta method to start from


def make_locator(frame: Frame, grid: Grid, settings: Settings) -> Locator:
    return Locator(
        trilateration=make_trilateration(frame.site, settings.refine),
        fit=make_fit(frame.site, frame.extrinsic, 1),
        search=make_search(frame.site, grid),
        candidates=make_candidates(),
        last_pose=np.zeros(3),
        delay=np.zeros(len(frame.site.guide_delay)),
        by_divergence=settings.delays == "omp",
    )


@kernel
def locate_by_delays(locator: Locator, frame: Frame, first_user: int, end_user: int) -> None:
    """The paper's localizer alone."""
    candidates, fixes, work = locator.candidates, frame.fixes, locator.trilateration
    for user in range(first_user, end_user):
        if not is_heard(frame, user):
            mark_absent(frame, user)
            continue
        trilaterate(work, frame, user)
        adopt_delays(work, frame, user, locator.fit.atoms[0], locator.by_divergence != 0)
        candidates.count[0] = 0
        for _ in range(2):  # the position and its mirror image: only the area can choose between them
            penalty = outside_penalty(frame.site, work.pose, work.cov[0, 0], work.cov[1, 1])
            if add_candidate(candidates, work.pose, penalty):
                copy_pose(fixes.pose[user], work.pose)
            reflect(locator.search.grid, work.pose)
        weigh_rivals(candidates, frame, user, judge(frame, user))


@kernel
def locate(locator: Locator, frame: Frame, first_user: int, end_user: int, jointly: bool) -> None:
    """Fills `frame.fixes`, each user from its own extrinsic message.

    If the users are next refined `jointly`, a position that the delays leave in no doubt is left as it is.
    """
    for user in range(first_user, end_user):
        if not is_heard(frame, user):
            mark_absent(frame, user)
            continue
        copy_pose(locator.last_pose, frame.fixes.pose[user])
        locator.candidates.count[0] = 0
        trilaterate(locator.trilateration, frame, user)
        if jointly and _is_beyond_doubt(locator, frame, user):
            copy_pose(frame.fixes.pose[user], locator.trilateration.pose)
            frame.fixes.status[user] = OK
            frame.fixes.rival_spread[user, 0] = frame.fixes.rival_spread[user, 2] = 0
            continue
        found = _try_start(locator, frame, user, locator.trilateration.pose)
        if not found and frame.fixes.status[user] != ABSENT:
            found = _try_start(locator, frame, user, locator.last_pose)
        if not found:
            _search(locator, frame, user)
        weigh_rivals(locator.candidates, frame, user, judge(frame, user))


@inline
def _is_beyond_doubt(locator: Locator, frame: Frame, user: int) -> bool:
    """Whether all delays are strong and agree on a position that has no rival."""
    site, lines, work = frame.site, frame.lines, locator.trilateration
    certain = work.worst_error[0] < AGREEMENT
    for line in range(len(work.line_of)):
        certain &= power(lines.gain[user, line]) > STRONG_PATH * lines.gain_var[user, line]
    inside = outside_penalty(site, work.pose, work.cov[0, 0], work.cov[1, 1]) <= OUTSIDE_FROM
    return bool(certain and inside and _is_unique(locator, site, work.pose))


@kernel
def _is_unique(locator: Locator, site: Site, pose: Array) -> bool:
    """Paths close together can mimic other delays, so two more than the pose needs must stand apart."""
    delay, resolved = locator.delay, 0
    for guide in range(site.guides):
        first, end = site.first_antenna[guide], site.first_antenna[guide + 1]
        for antenna in range(first, end):
            delay[antenna] = trace(site, pose, antenna)[0]
        for antenna in range(first, end):
            near = 0
            for other in range(first, end):
                near += abs(delay[antenna] - delay[other]) * site.used < RESOLVED * site.subcarriers
            resolved += near == 1
    return resolved >= site.unknowns + 2 and not has_rival(locator.search.grid, site, pose)


@inline
def _search(locator: Locator, frame: Frame, user: int) -> None:
    site, start, variance = frame.site, locator.last_pose, message_var(frame, user)
    whole = frame.power[user] * site.guides * site.used / variance
    peaks = scan_area(locator.search, site, frame.extrinsic.channel[user])
    for peaks_left in range(peaks, max(peaks - MOST_PEAKS, 0), -1):
        captured = take_peak(locator.search, peaks_left, start) / variance
        if captured < (whole - frame.fixes.misfit[user]) * (1 - GRID_LOSS) - OUTSIDE_FROM and peaks_left < peaks:
            break  # no peak from here on can catch up with the best pose
        if _try_start(locator, frame, user, start):
            return
    copy_pose(start, frame.fixes.pose[user])
    reflect(locator.search.grid, start)  # close to the mirror line, both images share a cell
    _try_start(locator, frame, user, start)


@kernel
def _try_start(locator: Locator, frame: Frame, user: int, start: Array) -> bool:
    """Refines a start and keeps it if it is the best so far. Returns whether no other can compete."""
    site, fit, pose = frame.site, locator.fit, locator.fit.pose[0]
    copy_pose(pose, start)
    misfit = refine(fit, frame, user)
    penalty = outside_penalty(site, pose, at(fit.cov[0], 0).real, at(fit.cov[1], 1).real)
    if not add_candidate(locator.candidates, pose, misfit + penalty):
        return False
    adopt_fit(fit, frame, user, 0)
    frame.fixes.misfit[user] = misfit
    explained = misfit <= site.limits.misfit and penalty <= OUTSIDE_FROM
    return explained and _is_overdetermined(fit, frame, user) and _is_unique(locator, site, pose)


@inline
def _is_overdetermined(fit: Fit, frame: Frame, user: int) -> bool:
    """Whether strong paths on every waveguide, two more than the pose needs, vouch for it.

    Two large gains that cancel do not: such a pair imitates paths that lie elsewhere.
    """
    site, strong, summed = frame.site, 0, 0.0
    for guide in range(site.guides):
        before = strong
        for path in range(antenna_count(site, guide)):
            summed += power(fit.gain[guide, path])
            strong += power(fit.gain[guide, path]) > STRONG_PATH * at(fit.gain_cov[guide, path], path).real
        if strong == before:
            return False
    # A pose that misses one path of another's would pass the residual check, unless paths are well above its slack.
    antennas, slack = len(site.guide_delay), site.limits.misfit - expected_misfit(site)
    path_energy = frame.power[user] * site.guides * site.used / (antennas * message_var(frame, user))
    complete = strong == antennas or path_energy > 10 * slack
    return complete and strong >= site.unknowns + 2 and summed < 2 * site.guides * frame.power[user]
