"""A pose's parametric channel and its error variance: EP's denoiser, and what the receiver publishes."""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Rows, at, conj, splat, total
from rx_pipeline.numerics.linalg import add_scaled, clear, combine, dot, energy, power
from rx_pipeline.stages.ep import message_var
from rx_pipeline.stages.frame import ABSENT, Frame
from rx_pipeline.stages.locate.fit import Fit
from rx_pipeline.stages.locate.trilateration import Trilateration
from rx_pipeline.stages.setup import Site, antenna_count, copy_pose, steer, trace


@kernel
def adopt_fit(fit: Fit, frame: Frame, first_user: int, slot: int) -> None:
    """Makes a slot of a finished fit its user's fix."""
    site, fixes, user = frame.site, frame.fixes, first_user + slot
    copy_pose(fixes.pose[user], fit.pose[slot])
    for row in range(site.unknowns):
        for column in range(site.unknowns):
            fixes.cov[user, row, column] = at(fit.cov[slot * site.unknowns + row], slot * site.unknowns + column).real
    for guide in range(site.guides):
        count = antenna_count(site, guide)
        for antenna in range(count):  # the gains belong to the pose before the last step
            path = slot * count + antenna
            gain = fit.gain[guide, path] - dot(fit.step, fit.follow[guide, path])
            fixes.gain[user, site.first_antenna[guide] + antenna] = gain
    synthesise(frame, user, fit.atoms[0])
    scale = site.guides * site.used * fit.seen.weight[user, user].real
    fixes.channel_var[user] = _delta_method(site, fit, slot) / scale


@inline
def _delta_method(site: Site, fit: Fit, slot: int) -> float:
    """The trace of [A D] · Cov(gains, pose) · [A D]ᴴ over the slot's own columns."""
    own = range(slot * site.unknowns, (slot + 1) * site.unknowns)
    summed, moved = 0.0, fit.gradient  # free once the last step is known
    for row in own:
        for column in own:
            summed += (at(fit.cov[row], column) * at(fit.shape_gram[row], column)).real
    for guide in range(site.guides):
        count, follow = antenna_count(site, guide), fit.follow[guide]
        for path in range(slot * count, (slot + 1) * count):
            combine(moved, follow[path], fit.cov, len(fit.cov))  # minus this gain's covariance with the poses
            for parameter in own:
                summed -= 2 * (at(moved, parameter).conjugate() * at(fit.cross[guide, path], parameter)).real
            for other in range(slot * count, (slot + 1) * count):
                gain_cov = at(fit.gain_cov[guide, path], other) + dot(follow[other], moved)
                summed += (at(fit.gram[guide, other], path) * gain_cov).real
    return summed


@kernel
def adopt_delays(work: Trilateration, frame: Frame, user: int, atom: Rows, by_divergence: bool) -> None:
    """The paper's denoiser: the delay-based position with the matched lines' gains."""
    site, fixes, lines = frame.site, frame.fixes, frame.lines
    copy_pose(fixes.pose[user], work.pose)
    variance = 0.0
    for antenna in range(len(work.line_of)):
        line, slope = work.line_of[antenna], work.predicted[antenna]
        fixes.gain[user, antenna] = lines.gain[user, line]
        variance += lines.gain_var[user, line]
        for row in range(site.unknowns):
            for column in range(site.unknowns):
                fixes.cov[user, row, column] = work.cov[row, column]
                delay_var = slope[row] * work.cov[row, column] * slope[column]
                variance += power(lines.gain[user, line]) * site.mean_square_slope * delay_var
    if by_divergence:  # a least-squares fit's divergence is its number of complex parameters
        variance = message_var(frame, user) * (len(work.line_of) + site.unknowns / 2) / site.used
    fixes.channel_var[user] = variance / site.guides
    synthesise(frame, user, atom)
    error = splat(0j)
    for guide in range(site.guides):
        for b in range(len(atom)):
            left = frame.extrinsic.channel[user, guide, b] - fixes.channel[user, guide, b] * site.occupied[b]
            error += conj(left) * left
    fixes.misfit[user] = total(error).real / message_var(frame, user)


@kernel
def synthesise(frame: Frame, user: int, atom: Rows) -> None:
    """The channel of the user's pose and gains. `atom` is scratch."""
    site, fixes = frame.site, frame.fixes
    for guide in range(site.guides):
        clear(fixes.channel[user, guide])
        for antenna in range(site.first_antenna[guide], site.first_antenna[guide + 1]):
            steer(site, atom, trace(site, fixes.pose[user], antenna)[0], site.whole_band)
            add_scaled(fixes.channel[user, guide], atom, fixes.gain[user, antenna])


@kernel
def mark_absent(frame: Frame, user: int) -> None:
    fixes = frame.fixes
    fixes.status[user], fixes.channel_var[user] = ABSENT, 0
    for guide in range(frame.site.guides):
        clear(fixes.channel[user, guide])
    for antenna in range(fixes.gain.shape[1]):
        fixes.gain[user, antenna] = 0


@inline
def channel_power(frame: Frame, user: int) -> float:
    """The mean over waveguides and subcarriers."""
    summed = 0.0
    for guide in range(frame.site.guides):
        summed += energy(frame.fixes.channel[user, guide])
    return summed / (frame.site.guides * frame.site.subcarriers)
