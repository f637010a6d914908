"""The last step where pilots correlate: one fit of all users to the least-squares channels."""

from rx_pipeline.jit.compile import kernel
from rx_pipeline.stages.frame import ABSENT, AMBIGUOUS, UNEXPLAINED, Frame
from rx_pipeline.stages.locate.denoise import adopt_fit
from rx_pipeline.stages.locate.fit import Fit, refine
from rx_pipeline.stages.locate.untangle import Untangler, untangle
from rx_pipeline.stages.locate.verdict import add_rival_spread, judge, widen
from rx_pipeline.stages.setup import copy_pose


@kernel
def refine_together(fit: Fit, untangler: Untangler, frame: Frame, last_chance: bool) -> bool:
    """Adopts the joint fit, and returns True, if it explains the frame."""
    site, fixes, users = frame.site, frame.fixes, len(fit.pose)
    for user in range(users):
        if fixes.status[user] == AMBIGUOUS and not last_chance:
            return False  # a better message from EP may yet decide
        copy_pose(fit.pose[user], fixes.pose[user])
        fit.present[user] = fixes.status[user] != ABSENT
    misfit = refine(fit, frame, 0)
    if last_chance or misfit <= site.limits.joint_misfit:
        misfit = untangle(untangler, fit, frame, misfit)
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
