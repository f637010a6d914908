"""Steps in a waveguide's delay, or in a user's timing.

A step moves the fixes, and what they leave unexplained shows it only slowly. But nobody moves metres at once, so the
whole step is there when seen from the track. One sounding proposes its size, and puts it on *trial*. Each then
*supports* it by the log likelihood that it gains over there being none, until it is proven or has no support left.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.locate.echoes.localizer import Echoes, cost_in_echoes
from rx_pipeline.locate.open.misfit import inflation
from rx_pipeline.locate.open.supposition import Supposition, cost_in_the_open
from rx_pipeline.locate.timing import Timing
from rx_pipeline.numerics.small import fill_values, inner, total_of
from rx_pipeline.paths import TIME, Setup
from rx_pipeline.sounding import Soundings
from rx_pipeline.watch.evidence import Evidence, lateness

SIZE, BEGAN_S, SUPPORT, PROOF, COLUMNS = range(5)  # of a trial; proof is support in which no sounding counts for much
MOST_FOR, MOST_AGAINST, ENOUGH_PROOF, JUMP_COST = 7.5, 15.0, 30.0, 11.5  # nats; the last is of a user who does jump
TOLL, TOLL_IN_ECHOES = 6.0, 1.0  # nats that some step gains in each sounding, just because the track lags
MOST_SHIFT, BY_FADING = 16, 0.7  # samples; fading alone shifts the power by less than the second
UNDONE, LEAST_SHOWN = 0.3, 0.2  # of a step: two that add up to less have cancelled; the residuals show this much


class Changes(Struct):
    by_fix: float = variable(0.0)  # the cost of the sounding at hand, as its fix explains it
    amid_fault: bool = variable(start=False)  # whether one is known that touches that sounding
    steady_guide: int = variable(0)  # the one whose delay the last seconds' residuals doubt most,
    steady_size: float = variable(0.0)  # and by how many samples

    def __init__(self, latest: Soundings, dead: Array) -> None:
        setup, users = latest.setup, len(latest.power)
        self.dead, self.supposition = dead, Supposition(latest)
        self.timing, self.late = Timing(setup, MOST_SHIFT), np.zeros(setup.guides)  # the second is supposed
        self.before = np.zeros((users, *self.timing.coarse.shape))  # each user's profiles without a step
        self.misfit = np.zeros(users)  # of its last few fixes
        self.shown = setup.guides + (setup.unknowns <= TIME)  # causes that a sounding shows: waveguides, and its user
        self.trials = np.zeros((setup.guides + users, COLUMNS))  # of all causes
        self.step, self.began_s = np.zeros((2, setup.guides + users))  # the output; the first is in samples


@inline
def is_witness(changes: Changes, latest: Soundings, user: int) -> bool:
    """Whether a first step is on trial against the user's track."""
    proof = total_of(changes.trials[: latest.setup.guides, PROOF]) + changes.trials[latest.setup.guides + user, PROOF]
    return proof > 0 and latest.fixes.expected_var_m2[user] < np.inf and not has_stepped(changes, latest.setup, user)


@inline
def has_stepped(changes: Changes, setup: Setup, user: int) -> bool:
    return bool(inner(changes.step[: setup.guides], changes.step) > 0 or changes.step[setup.guides + user] != 0)


@inline
def _cause(setup: Setup, user: int, index: int) -> int:
    return int(index + user * (index == setup.guides))


@inline
def try_step(changes: Changes, echoes: Echoes | None, latest: Soundings, user: int, index: int, new: float) -> None:
    """A new size corrects the old one if both fit, and else starts afresh if it has more proof at once."""
    trial, now_s = changes.trials[_cause(latest.setup, user, index)], latest.time_s[user]
    for_old = _support(changes, echoes, latest, user, index, trial[SIZE]) if trial[SIZE] else 0.0
    for_new = _support(changes, echoes, latest, user, index, new) if new else 0.0
    trial[SUPPORT] += for_old
    trial[PROOF] += min(max(for_old, -MOST_AGAINST), MOST_FOR)
    if for_new > for_old > 0:
        trial[SIZE] = new
    elif min(for_new, MOST_FOR) > max(trial[PROOF], 0.0):
        trial[SIZE], trial[BEGAN_S], trial[SUPPORT], trial[PROOF] = new, now_s, for_new, min(for_new, MOST_FOR)
    if not trial[PROOF] > 0:
        fill_values(trial, 0.0)


@kernel
def best_size(changes: Changes, echoes: Echoes | None, latest: Soundings, user: int, index: int, size: float) -> float:
    """Near this one, by ever narrower parabolas: to a loud user in the open, a hundredth of a sample matters."""
    for width in 0.15, 0.05, 0.01:
        early = _cost(changes, echoes, latest, user, index, size - width)
        late = _cost(changes, echoes, latest, user, index, size + width)
        bend = early + late - 2 * _cost(changes, echoes, latest, user, index, size)
        size += width * (early - late) / max(2 * bend, abs(early - late) / 2, 1e-9)
    return size


@kernel
def _support(changes: Changes, echoes: Echoes | None, latest: Soundings, user: int, index: int, size: float) -> float:
    """A step must beat the fix, the track as it is, and the track with an error that was there before."""
    setup, jumped = latest.setup, min(latest.fixes.off_track[user], 1.0)
    cancels = _cancels(changes.step[_cause(setup, user, index)], size)  # then it is the track that is wrong
    if changes.amid_fault and not cancels and jumped < 1 and abs(size) < BY_FADING:
        return -TOLL_IN_ECHOES  # that fault would lend it support for ever
    cost = min(_cost(changes, echoes, latest, user, index, size), changes.by_fix if cancels else np.inf)
    # What neither explains is noise too, so a spoilt sounding says little either way.
    if echoes is None:
        noise, jump_cost, toll = inflation(setup, cost), JUMP_COST, TOLL
    else:
        noise = max((latest.fixes.misfit[user] - max(changes.by_fix - cost, 0.0)) / (setup.guides * setup.used), 1.0)
        jump_cost, toll = JUMP_COST * noise, TOLL_IN_ECHOES
    without = changes.by_fix + jump_cost * max(jumped, 1.0 * cancels)
    for steady in 0.0, changes.steady_size:
        if cost < without:
            without = min(without, _cost(changes, echoes, latest, user, changes.steady_guide, steady))
    return float((without - cost) / noise - toll)


@kernel
def _cost(changes: Changes, echoes: Echoes | None, latest: Soundings, user: int, index: int, size: float) -> float:
    """The sounding as seen from the track, if a cause is so many samples late."""
    for guide in range(latest.setup.guides):
        changes.late[guide] = size * (index in (guide, latest.setup.guides))
    if echoes is None:
        return cost_in_the_open(changes.supposition, latest, user, changes.late)
    return cost_in_echoes(echoes, latest, user, changes.late)


@inline
def _cancels(step: float, size: float) -> bool:
    return abs(step + size) < UNDONE * abs(size)


@kernel
def believe_step(changes: Changes, evidence: Evidence, setup: Setup, user: int) -> int:
    """Of those that are proven, the one with the most support. Returns its cause, or -1."""
    trials, cause = changes.trials, -1
    for index in range(changes.shown):
        each = _cause(setup, user, index)
        if trials[each, PROOF] >= ENOUGH_PROOF:
            size, information, _ = lateness(evidence, each)
            shown, expected = trials[each, SIZE] * size * information, trials[each, SIZE] ** 2 * information
            if shown > LEAST_SHOWN * expected + math.sqrt(expected) and not changes.step[each]:
                fill_values(trials[each], 0.0)  # an error that was there all along has as much support as a step
            # A step of the whole radio shows as one of each user, and those are slower to be proven.
            rival = total_of(trials[setup.guides :, SUPPORT]) if each < setup.guides else 0.0
            cause = each if trials[each, SUPPORT] > max(rival, trials[cause, SUPPORT] * (cause >= 0)) else cause
    if cause >= 0:
        changes.began_s[cause] = changes.began_s[cause] if changes.step[cause] else trials[cause, BEGAN_S]
        step, size = changes.step[cause], trials[cause, SIZE]
        changes.step[cause] = 0.0 if _cancels(step, size) else step + size
        for other, trial in enumerate(trials):  # only other users' own steps stay on trial
            if min(cause, other) < setup.guides or other == cause:
                fill_values(trial, 0.0)
    return cause
