"""A pose's parametric channel and its error variance: EP's denoiser, and what the receiver publishes."""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import at, conj, splat, total, zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.open.fit import Fit, parameter_count
from rx_pipeline.locate.open.trilateration import Trilateration
from rx_pipeline.numerics.linalg import add_scaled, clear, combine, dot, power
from rx_pipeline.numerics.small import assign_values
from rx_pipeline.paths import Setup, antenna_count, copy_pose, steer
from rx_pipeline.sounding import Soundings, fitted_delay


class Denoiser(Struct):
    def __init__(self, setup: Setup, slots: int) -> None:
        self.atom = zero_rows(setup.subcarriers)  # one path's steering vector
        # Minus one gain's covariance with a fit's poses.
        self.gain_with_poses = zero_rows(slots * (setup.axes + setup.slacks))


@kernel
def adopt_fit(denoiser: Denoiser, fit: Fit, latest: Soundings, first_user: int, slot: int) -> None:
    """Makes a slot of a finished fit its user's fix."""
    setup, fixes, user = latest.setup, latest.fixes, first_user + slot
    first = slot * parameter_count(setup)
    copy_pose(fixes.pose[user], fit.pose[slot])
    assign_values(fixes.slack[user], fit.slack[slot])
    for row in range(setup.axes):
        for column in range(setup.axes):
            fixes.cov[user, row, column] = at(fit.cov[first + row], first + column).real
    for guide in range(setup.guides):
        count = antenna_count(setup, guide)
        for antenna in range(count):  # the gains belong to the pose before the last step
            path = slot * count + antenna
            gain = fit.gain[guide, path] - dot(fit.step, fit.follow[guide, path])
            fixes.gain[user, setup.first_antenna[guide] + antenna] = gain
    _synthesise(denoiser, latest, user)
    scale = setup.guides * setup.used * fit.weight[slot, slot].real
    fixes.channel_var[user] = _delta_method(denoiser, setup, fit, slot) / scale


@inline
def _delta_method(denoiser: Denoiser, setup: Setup, fit: Fit, slot: int) -> float:
    """The trace of [A D] · Cov(gains, pose) · [A D]ᴴ over the slot's own columns."""
    own = range(slot * parameter_count(setup), (slot + 1) * parameter_count(setup))
    summed, moved = 0.0, denoiser.gain_with_poses
    for row in own:
        for column in own:
            summed += (at(fit.cov[row], column) * at(fit.shape_gram[row], column)).real
    for guide in range(setup.guides):
        count, follow = antenna_count(setup, guide), fit.follow[guide]
        for path in range(slot * count, (slot + 1) * count):
            combine(moved, follow[path], fit.cov, len(fit.cov))
            for parameter in own:
                summed -= 2 * (at(moved, parameter).conjugate() * at(fit.cross[guide, path], parameter)).real
            for other in range(slot * count, (slot + 1) * count):
                gain_cov = at(fit.gain_cov[guide, path], other) + dot(follow[other], moved)
                summed += (at(fit.gram[guide, other], path) * gain_cov).real
    return summed


@kernel
def adopt_delays(denoiser: Denoiser, work: Trilateration, latest: Soundings, user: int, by_divergence: bool) -> None:
    """The paper's denoiser: the delay-based position with the matched lines' gains."""
    setup, fixes, lines = latest.setup, latest.fixes, latest.lines
    copy_pose(fixes.pose[user], work.pose)
    variance = 0.0
    for antenna in range(len(work.line_of)):
        line, slope = work.line_of[antenna], work.slope[antenna]
        fixes.gain[user, antenna] = lines.gain[user, line]
        variance += lines.gain_var[user, line]
        for row in range(setup.axes):
            for column in range(setup.axes):
                fixes.cov[user, row, column] = work.cov[row, column]
                delay_var = slope[row] * work.cov[row, column] * slope[column]
                variance += power(lines.gain[user, line]) * setup.mean_square_slope * delay_var
    if by_divergence:  # a least-squares fit's divergence is its number of complex parameters
        variance = latest.message_var[user] * (len(work.line_of) + setup.unknowns / 2) / setup.used
    fixes.channel_var[user] = variance / setup.guides
    _synthesise(denoiser, latest, user)
    error = splat(0j)
    for guide in range(setup.guides):
        for b in range(len(setup.occupied)):
            left = latest.message[user, guide, b] - fixes.channel[user, guide, b] * setup.occupied[b]
            error += conj(left) * left
    fixes.misfit[user] = total(error).real / latest.message_var[user]


@kernel
def _synthesise(denoiser: Denoiser, latest: Soundings, user: int) -> None:
    """The channel of the user's pose and gains."""
    setup, fixes, atom = latest.setup, latest.fixes, denoiser.atom
    for guide in range(setup.guides):
        clear(fixes.channel[user, guide])
        for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
            steer(setup, atom, fitted_delay(latest, user, antenna), setup.whole_band)
            add_scaled(fixes.channel[user, guide], atom, fixes.gain[user, antenna])
