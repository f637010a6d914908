"""Steps in a waveguide's delay, or in a user's timing.

One sounding proposes a step's size, and puts it on *trial*. Each then adds its support, until the step is proven or
has none left.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.locate.echoes.localizer import Echoes
from rx_pipeline.numerics.small import fill_values, inner, total_of
from rx_pipeline.paths import TIME, Setup
from rx_pipeline.sounding import Soundings
from rx_pipeline.watch.evidence import Evidence, lateness
from rx_pipeline.watch.support import Support, support_for

SIZE, BEGAN_S, SUPPORT, PROOF, COLUMNS = range(5)  # of a trial; proof is support in which no sounding counts for much
MOST_FOR, ENOUGH_PROOF = 7.5, 30.0  # nats
UNDONE, LEAST_SHOWN = 0.3, 0.2  # of a step: two that add up to less have cancelled; the residuals show this much


class Changes(Struct):
    last_s: float = variable(np.nan)  # when the latest step began

    def __init__(self, latest: Soundings) -> None:
        setup, users = latest.setup, len(latest.power)
        self.support = Support(latest)
        self.misfit = np.zeros(users)  # of each user's last few fixes
        self.shown = setup.guides + (setup.unknowns <= TIME)  # causes that a sounding shows: waveguides, and its user
        self.trials = np.zeros((setup.guides + users, COLUMNS))  # of all causes
        self.step, self.began_s = np.zeros((2, setup.guides + users))  # the output; the first is in samples


@inline
def is_on_trial(changes: Changes, setup: Setup, user: int) -> bool:
    return bool(total_of(changes.trials[: setup.guides, PROOF]) + changes.trials[setup.guides + user, PROOF] > 0)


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
    for_old = support_for(changes.support, echoes, latest, user, index, trial[SIZE]) if trial[SIZE] else 0.0
    for_new = support_for(changes.support, echoes, latest, user, index, new) if new else 0.0
    if min(for_new, for_old) > 0:  # the old one's support counts as far as this sounding bears it out
        trial[SIZE] += (new - trial[SIZE]) * for_new / (for_new + max(trial[SUPPORT], 0.0) * for_old / for_new)
    trial[SUPPORT] += for_old
    trial[PROOF] += min(for_old, MOST_FOR)
    if min(for_new, MOST_FOR) > max(trial[PROOF], 0.0):
        trial[SIZE], trial[BEGAN_S], trial[SUPPORT], trial[PROOF] = new, now_s, for_new, min(for_new, MOST_FOR)
    if not trial[PROOF] > 0:
        fill_values(trial, 0.0)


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
        changes.last_s = trials[cause, BEGAN_S]
        changes.began_s[cause] = changes.began_s[cause] if changes.step[cause] else changes.last_s
        changes.step[cause] += trials[cause, SIZE]
        changes.step[cause] *= abs(changes.step[cause]) >= UNDONE * abs(trials[cause, SIZE])
        before_s = changes.support.before_s  # those profiles would show it again
        fill_values(before_s if cause < setup.guides else before_s[user : user + 1], -np.inf)
        for other, trial in enumerate(trials):  # only other users' own steps stay on trial
            if min(cause, other) < setup.guides or other == cause:
                fill_values(trial, 0.0)
    return cause
