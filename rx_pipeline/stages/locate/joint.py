"""The last step where pilots correlate: one fit of all users to the least-squares channels."""

from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.struct import Struct
from rx_pipeline.stages.frame import ABSENT, AMBIGUOUS, UNEXPLAINED, Frame
from rx_pipeline.stages.locate.denoise import Denoiser, adopt_fit, make_denoiser
from rx_pipeline.stages.locate.fit import Fit, make_fit
from rx_pipeline.stages.locate.refine import refine
from rx_pipeline.stages.locate.search import Grid
from rx_pipeline.stages.locate.untangle import Untangler, make_untangler, untangle
from rx_pipeline.stages.locate.verdict import add_rival_spread, judge, widen
from rx_pipeline.stages.setup import XX, YY, X, Y, area_var_m2, copy_pose


class Joint(Struct):
    fit: Fit
    untangler: Untangler
    denoiser: Denoiser


def make_joint(frame: Frame, grid: Grid) -> Joint:
    setup, users = frame.setup, len(frame.power)
    return Joint(make_fit(setup, frame.least_squares, users), make_untangler(frame, grid), make_denoiser(setup, users))


@kernel
def refine_together(joint: Joint, frame: Frame, last_chance: bool) -> bool:
    """Adopts the joint fit, and returns True, if it explains the frame."""
    setup, fixes, fit, users = frame.setup, frame.fixes, joint.fit, len(frame.power)
    for user in range(users):
        if fixes.status[user] == AMBIGUOUS and not last_chance:
            return False  # a better message from EP may yet decide
        copy_pose(fit.pose[user], fixes.pose[user])
        fit.present[user] = fixes.status[user] != ABSENT
    misfit = refine(fit, frame, first_user=0)
    if last_chance or misfit <= setup.limits.joint_misfit:
        misfit = untangle(joint.untangler, fit, frame, misfit)
    explained = misfit <= setup.limits.joint_misfit
    for user in range(users):  # a weak user, so far taken for absent, would show in its own filter
        explained &= fit.present[user] or fit.leftover[user] <= setup.limits.empty + setup.limits.presence
    if not explained:
        if last_chance:
            _share_blame(frame, misfit, entangled=len(joint.untangler.pairs) > 0)
        return False
    for user in range(users):
        if fit.present[user]:
            adopt_fit(joint.denoiser, fit, frame, first_user=0, slot=user)
            fixes.misfit[user] = min(misfit / users, setup.limits.misfit)
            judge(frame, user)
            if joint.untangler.tangled:  # a user who has taken another's paths can be metres off
                for axis, entry in (X, XX), (Y, YY):
                    fixes.rival_spread[user, entry] += area_var_m2(setup, axis) / 4
            add_rival_spread(frame, user)
    return True


@kernel
def _share_blame(frame: Frame, misfit: float, entangled: bool) -> None:
    """If no user's own check has failed, or users can pass for each other, the fault may lie with any of them."""
    fixes, setup = frame.fixes, frame.setup
    for status in fixes.status:
        if not entangled and (status == UNEXPLAINED or misfit <= setup.limits.joint_misfit):
            return
    excess = max(misfit - len(fixes.status) * setup.guides * setup.used, 0.0)
    for user in range(len(fixes.status)):
        if fixes.status[user] not in (ABSENT, UNEXPLAINED):
            fixes.status[user] = UNEXPLAINED
            widen(frame, user, 1 + excess / setup.antennas)
