"""The last step where pilots correlate: one fit of all users to the least-squares channels."""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct
from rx_pipeline.stages.denoise import adopt_fit
from rx_pipeline.stages.fit import Fit, make_fit, refine
from rx_pipeline.stages.search import Grid, Search, make_search, scan_area, take_peak
from rx_pipeline.stages.site import copy_pose
from rx_pipeline.stages.state import ABSENT, AMBIGUOUS, UNEXPLAINED, Frame
from rx_pipeline.stages.verdict import add_rival_spread, judge, widen

ENTANGLED = 4.0  # pilots whose separation raises the noise this much let users pass for each other
MOST_REPAIR_ROUNDS = 3


class Joint(Struct):
    fit: Fit
    search: Search
    entangled: int
    kept: Array  # (users, 3): the best poses so far
    peak: Array


def make_joint(frame: Frame, grid: Grid) -> Joint:
    users, noise_gain = len(frame.power), (frame.pilot_gram.diagonal() * frame.pilot_cov.diagonal()).real
    return Joint(
        fit=make_fit(frame.site, frame.least_squares, users),
        search=make_search(frame.site, grid),
        entangled=noise_gain.max() > ENTANGLED,
        kept=np.zeros((users, 3)),
        peak=np.zeros(3),
    )


@kernel
def refine_together(joint: Joint, frame: Frame, last_chance: bool) -> bool:
    """Adopts the joint fit, and returns True, if it explains the frame."""
    fit, site, fixes, users = joint.fit, frame.site, frame.fixes, len(joint.kept)
    for user in range(users):
        if fixes.status[user] == AMBIGUOUS and not last_chance:
            return False  # a better message from EP may yet decide
        copy_pose(fit.pose[user], fixes.pose[user])
        fit.present[user] = fixes.status[user] != ABSENT
    misfit = refine(fit, frame, 0)
    if joint.entangled and (last_chance or misfit <= site.limits.joint_misfit):
        misfit = _repair(joint, frame, misfit)
    explained = misfit <= site.limits.joint_misfit
    for user in range(users):  # a weak user, so far taken for absent, would show in its own filter
        explained &= fit.present[user] or fit.leftover[user] <= site.limits.empty + site.limits.presence
    if not explained:
        if last_chance:
            _share_blame(frame, misfit)
        return False
    for user in range(users):
        if fit.present[user]:
            adopt_fit(fit, frame, 0, user)
            fixes.misfit[user] = min(misfit / users, site.limits.misfit)
            judge(frame, user)
            add_rival_spread(frame, user)
    return True


@inline
def _repair(joint: Joint, frame: Frame, misfit: float) -> float:
    """Looks for paths in what the fit leaves: a far keener test of a mix-up than the leftover's energy."""
    fit, users = joint.fit, len(joint.kept)
    for _ in range(MOST_REPAIR_ROUNDS):
        before = misfit
        for user in range(users):
            peaks = scan_area(joint.search, frame.site, fit.weighted[user])
            captured = take_peak(joint.search, peaks, joint.peak) / fit.seen.weight[user, user].real
            if captured > frame.site.limits.presence:
                misfit = _try_moves(joint, frame, user, misfit)
        if misfit > before - 1:
            break
    return misfit


@kernel
def _try_moves(joint: Joint, frame: Frame, user: int, misfit: float) -> float:
    """Moves the user to the peak, alone or changing places with whoever is nearest to it. Keeps the best."""
    fit, nearest, least = joint.fit, user, np.inf
    was_present, moved = fit.present[user], False
    _copy_poses(joint.kept, fit.pose)
    for other in range(len(fit.pose)):
        apart = (fit.pose[other, 0] - joint.peak[0]) ** 2 + (fit.pose[other, 1] - joint.peak[1]) ** 2
        if other != user and fit.present[other] and apart < least:
            nearest, least = other, apart
    old, fit.present[user] = (fit.pose[user, 0], fit.pose[user, 1], fit.pose[user, 2]), True
    for swapping in range(2 if was_present else 1):
        if swapping:
            fit.pose[nearest, 0], fit.pose[nearest, 1], fit.pose[nearest, 2] = old
        copy_pose(fit.pose[user], joint.peak)
        trial = refine(fit, frame, 0)
        if trial < misfit - 1:
            misfit, moved = trial, True
            _copy_poses(joint.kept, fit.pose)
        _copy_poses(fit.pose, joint.kept)
    fit.present[user] = was_present or moved
    return refine(fit, frame, 0)


@inline
def _copy_poses(poses: Array, sources: Array) -> None:
    for user in range(len(poses)):
        copy_pose(poses[user], sources[user])


@kernel
def _share_blame(frame: Frame, misfit: float) -> None:
    """If no user's own check has failed, the fault may lie with any of them."""
    fixes, site = frame.fixes, frame.site
    for status in fixes.status:
        if status == UNEXPLAINED or misfit <= site.limits.joint_misfit:
            return
    excess = misfit - len(fixes.status) * site.guides * site.used
    for user in range(len(fixes.status)):
        if fixes.status[user] != ABSENT:
            fixes.status[user] = UNEXPLAINED
            widen(frame, user, 1 + excess / len(site.guide_delay))
