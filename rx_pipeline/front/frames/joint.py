"""The last step where pilots correlate: one fit of all users to the least-squares channels."""

from rx_pipeline.front.frames.demodulator import Coupling
from rx_pipeline.front.frames.untangle import Untangler, untangle
from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array, at
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.open.denoise import Denoiser, adopt_fit
from rx_pipeline.locate.open.fit import Fit
from rx_pipeline.locate.open.localizer import STRONG_PATH, is_near
from rx_pipeline.locate.open.misfit import judge_fit
from rx_pipeline.locate.open.refine import refine
from rx_pipeline.locate.search import Grid
from rx_pipeline.numerics.linalg import power
from rx_pipeline.paths import XX, YY, X, Y, antenna_count, area_var_m2, copy_pose
from rx_pipeline.sounding import ABSENT, AMBIGUOUS, UNEXPLAINED, Soundings


class Joint(Struct):
    def __init__(self, latest: Soundings, coupling: Coupling, grid: Grid, troubled: Array) -> None:
        setup, users = latest.setup, len(latest.power)
        self.troubled = troubled  # whether each user is known to misfit: the others' poses would take that up
        self.fit = Fit(setup, latest.measured, coupling.weight)
        self.untangler = Untangler(latest, coupling, grid)
        self.denoiser = Denoiser(setup, users)


@kernel
def refine_together(joint: Joint, latest: Soundings, last_chance: bool) -> bool:
    """Adopts the joint fit, and returns True, if it explains the frame."""
    setup, fixes, fit, users = latest.setup, latest.fixes, joint.fit, len(latest.power)
    troubled = False
    for user in range(users):
        copy_pose(fit.pose[user], fixes.pose[user])
        fit.present[user] = fixes.status[user] != ABSENT
        troubled |= fit.present[user] and joint.troubled[user]
        if (troubled or fixes.status[user] == AMBIGUOUS) and not last_chance:
            return False  # a better message from EP may yet decide
    misfit, vouched = refine(fit, latest, first_user=0), True
    for user in range(users):
        if fixes.steady[user] and not _stays_sure(fit, latest, user):
            fixes.steady[user] = vouched = False
    if not (vouched or last_chance):
        return False  # its last fix was no good start after all
    if last_chance or misfit <= setup.limits.joint_misfit:
        misfit = untangle(joint.untangler, fit, latest, misfit)
    explained = misfit <= setup.limits.joint_misfit and not troubled
    for user in range(users):  # a weak user, so far taken for absent, would show in its own filter
        explained &= fit.present[user] or fit.leftover[user] <= setup.limits.empty + setup.limits.presence
    if not explained:
        if last_chance:
            _share_blame(latest, misfit, entangled=len(joint.untangler.pairs) > 0)
        return False
    for user in range(users):
        if fit.present[user]:
            adopt_fit(joint.denoiser, fit, latest, first_user=0, slot=user)
            fixes.misfit[user] = min(misfit / users, setup.limits.misfit)
            fixes.inflation[user] = 1
            if joint.untangler.tangled:  # a user who has taken another's paths can be metres off
                for axis, entry in (X, XX), (Y, YY):
                    fixes.rival_spread[user, entry] += area_var_m2(setup, axis) / 4
            judge_fit(latest, user)
    return True


@inline
def _stays_sure(fit: Fit, latest: Soundings, user: int) -> bool:
    """What the delays would have had to show: all paths are strong, and the user is where it was."""
    sure = is_near(latest.setup, fit.pose[user], latest.fixes.pose[user])
    for guide in range(latest.setup.guides):
        count = antenna_count(latest.setup, guide)
        for path in range(user * count, (user + 1) * count):
            sure &= power(fit.gain[guide, path]) > STRONG_PATH * at(fit.gain_cov[guide, path], path).real
    return sure


@kernel
def _share_blame(latest: Soundings, misfit: float, entangled: bool) -> None:
    """If no user's own check has failed, or users can pass for each other, the fault may lie with any of them."""
    fixes, setup = latest.fixes, latest.setup
    for status in fixes.status:
        if not entangled and (status == UNEXPLAINED or misfit <= setup.limits.joint_misfit):
            return
    excess = max(misfit - len(fixes.status) * setup.guides * setup.used, 0.0)
    for user in range(len(fixes.status)):
        if fixes.status[user] not in (ABSENT, UNEXPLAINED):
            fixes.status[user] = UNEXPLAINED
            fixes.inflation[user] = 1 + excess / setup.antennas
