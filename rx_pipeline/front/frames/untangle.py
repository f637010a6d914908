"""Frees a joint fit in which users with similar pilots have taken each other's paths.

No single user can leave such a state, since its neighbour has made up for its error. So two are taken
out together, treated as interference of unknown channel, and found again one after the other.
A fit that still shows signs of a mix-up after that is *tangled*, and its users are ambiguous.
"""

import numpy as np

from rx_pipeline.front.frames.demodulator import Coupling
from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import at, put, zero_rows
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.locate.open.fit import Fit
from rx_pipeline.locate.open.refine import refine
from rx_pipeline.locate.search import Grid, Search, scan_area, take_peak
from rx_pipeline.numerics.linalg import invert, power
from rx_pipeline.paths import POSE_SIZE, Setup, antenna_count, copy_pose, range_m
from rx_pipeline.sounding import Soundings

ENTANGLED = 4.0  # pilots whose separation raises a user's noise this much can be mixed up
PARTNERS = 2  # the users with the most similar pilots
SUSPICION = 0.7  # of the energy that proves a user's presence: a leftover path this strong is a sure sign
# Among weak paths a mix-up leaves less. The sign is then a peak this far above what the leftovers usually have.
FAINT_SUSPICION, WEAK_PATH = 1.4, 300.0  # the second is a gain's power over its variance
LEAST_USUAL, MOST_USUAL = 0.15, 0.35  # of the energy that proves a presence
UNEVEN = 6.0  # where two paths' powers differ this much more than their distances say, any higher peak is one
LEAST_GAIN = 3.0  # of misfit: less may be the same fit, converged a little further
MOST_ROUNDS = 2
NOBODY = -1  # in place of a user's number


class Untangler(Struct):
    usual_peak: float = variable(0.2)  # the median of a finished fit's highest leftover peak, over `presence`
    last_peak: float = variable(0.0)
    tangled: bool = variable(start=False)

    def __init__(self, latest: Soundings, coupling: Coupling, grid: Grid) -> None:
        setup, users, self.coupling = latest.setup, len(latest.power), coupling
        by_likeness = np.argsort(-np.abs(coupling.gram), axis=1)[:, 1 : PARTNERS + 1]
        pairs = [(user, other) for partners in by_likeness.T for user, other in enumerate(partners)]
        self.pairs = np.array(pairs if coupling.noise_gain > ENTANGLED else [], np.int64).reshape(-1, 2)
        self.trial = Fit(setup, latest.measured, np.zeros_like(coupling.weight))
        self.search = Search(setup, grid)
        self.matrix = zero_rows(users, users)  # the trial's weights, as rows
        self.peak = np.zeros(POSE_SIZE)  # the pose that the search likes best


@kernel
def untangle(work: Untangler, fit: Fit, latest: Soundings, misfit: float) -> float:
    """Improves a finished fit of this misfit, if it shows signs of a mix-up. Returns the new misfit."""
    if len(work.pairs) == 0:
        return misfit
    work.tangled = _is_tangled(work, fit, latest, misfit)
    for _ in range(MOST_ROUNDS):
        before = misfit
        for first, second in work.pairs:
            if work.tangled and _find_again(work, fit, latest, first, second) < misfit - LEAST_GAIN:
                _copy_users(fit, work.trial)
                misfit = refine(fit, latest, first_user=0)
                work.tangled = _is_tangled(work, fit, latest, misfit)
        if misfit == before:
            break
    step = 1.02 if work.last_peak > work.usual_peak else 1 / 1.02  # equal steps up and down settle on the median
    work.usual_peak = min(max(work.usual_peak * step, LEAST_USUAL), MOST_USUAL)
    return misfit


@kernel
def _is_tangled(work: Untangler, fit: Fit, latest: Soundings, misfit: float) -> bool:
    """Paths in what the fit leaves are a far keener sign than the leftover's energy."""
    if misfit > latest.setup.limits.joint_misfit:
        return True
    work.last_peak, weak, uneven = 0.0, False, False
    for user in range(len(fit.pose)):
        work.last_peak = max(work.last_peak, _best_peak(work, fit, latest, user) / latest.setup.limits.presence)
        if fit.present[user]:
            strength, spread = _weigh_paths(fit, latest.setup, user)
            weak, uneven = weak or strength < WEAK_PATH, uneven or spread > UNEVEN
    margin = 1.0 if uneven else FAINT_SUSPICION
    return work.last_peak > (work.usual_peak * margin if weak else SUSPICION)


@inline
def _weigh_paths(fit: Fit, setup: Setup, user: int) -> tuple[float, float]:
    """The gains' mean power over their variance, and the most that two on a waveguide differ, distance aside."""
    strength, spread = 0.0, 1.0
    for guide in range(setup.guides):
        count, least, most = antenna_count(setup, guide), np.inf, 0.0
        for index in range(count):
            path, antenna = user * count + index, setup.first_antenna[guide] + index
            strength += power(fit.gain[guide, path]) / at(fit.gain_cov[guide, path], path).real / setup.antennas
            sent = power(fit.gain[guide, path]) * range_m(setup, fit.pose[user], antenna) ** 2
            least, most = min(least, sent), max(most, sent)
        spread = max(spread, most / least)
    return strength, spread


@kernel
def _best_peak(work: Untangler, fit: Fit, latest: Soundings, user: int) -> float:
    peaks = scan_area(work.search, latest.setup, fit.weighted[user])
    return float(take_peak(work.search, peaks, work.peak) / fit.weight[user, user].real)


@inline
def _find_again(work: Untangler, fit: Fit, latest: Soundings, first: int, second: int) -> float:
    trial = work.trial
    _copy_users(trial, fit)
    trial.present[first] = trial.present[second] = False
    for user in first, second:
        _weigh(work, latest, user, second)
        refine(trial, latest, first_user=0)
        _best_peak(work, trial, latest, user)
        copy_pose(trial.pose[user], work.peak)
        trial.present[user] = True
    _weigh(work, latest, NOBODY, NOBODY)
    return refine(trial, latest, first_user=0)


@kernel
def _weigh(work: Untangler, latest: Soundings, unknown: int, also_unknown: int) -> None:
    """Sets the trial's weights, with the power of up to two users added to the noise."""
    users = len(work.matrix)
    for user in range(users):
        for other in range(users):
            added = latest.power[user] if other == user and user in (unknown, also_unknown) else 0.0
            put(work.matrix[user], other, work.coupling.cov[user, other] * latest.noise_var + added)
    invert(work.matrix, users)
    for user in range(users):
        for other in range(users):
            work.trial.weight[user, other] = at(work.matrix[user], other)


@inline
def _copy_users(fit: Fit, source: Fit) -> None:
    for user in range(len(fit.pose)):
        copy_pose(fit.pose[user], source.pose[user])
        fit.present[user] = source.present[user]
