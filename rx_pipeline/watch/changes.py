"""Steps in a waveguide's delay, or in a user's timing. Each cause gathers a *run* of soundings, until it is believed.

A step moves the fixes, and what they leave unexplained shows it only slowly. But nobody moves metres at once: in the
open, the whole step is there when seen from the track. A fix that strays opens the runs, and a cause is believed if it
explains its run about as well as any moves of the users would.

In a room a late path passes for an echo, and echoes make fixes stray. There a step is the shift of a whole channel
between two soundings. It proves as much as such shifts are rare on this site, and the fixes that follow add the rest.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.locate.timing import Steps, measure_steps
from rx_pipeline.numerics.small import fill_values, inner, total_of
from rx_pipeline.paths import TIME, Setup, X, Y
from rx_pipeline.sounding import Soundings
from rx_pipeline.watch.equations import Equations, add_equations, aim_from, along_delay, eliminate, eliminate_pose
from rx_pipeline.watch.residuals import Residual

COUNT, PROOF, SCORE, INFORMATION, BY_MOVES, BEGAN_S, COLUMNS = range(7)  # of a run; proof is counted in strays
ENOUGH_PROOF, LEAST_EXPLAINED = 4, 12.0  # the second is the chi-square for each observation
AS_GOOD, BY_CHANCE = 0.93, 2.0  # of what moves explain, less the second for each observation
NATS_PER_STRAY, NEUTRAL = 3.5, 0.4  # a fix that is this far on the way to straying proves nothing either way
FIRST_COUNTED, MOST_COUNTED = 100, 10_000  # soundings, of which one is always taken to have shifted
UNLIKE, UNDONE = 0.35, 0.3  # of a step: how far two measurements differ; steps that add up to less have cancelled


class Changes(Struct):
    soundings: int = variable(FIRST_COUNTED)
    shifting: float = variable(0.0)  # the share of those in which a waveguide's channel has clearly shifted

    def __init__(self, setup: Setup, users: int, *, in_echoes: bool) -> None:
        self.steps, self.equations = Steps(setup, users * in_echoes), Equations(setup.antennas, setup.antennas)
        self.runs = np.zeros((setup.guides + users, COLUMNS))  # the causes are the waveguides, and then the users
        self.step, self.began_s = np.zeros((2, setup.guides + users))  # the output; the first is in samples


@inline
def is_in_question(changes: Changes, latest: Soundings, user: int) -> bool:
    count = total_of(changes.runs[: latest.setup.guides, COUNT]) + changes.runs[latest.setup.guides + user, COUNT]
    return bool((count > 0 or latest.fixes.strays[user]) and latest.fixes.expected_var_m2[user] < np.inf)


@inline
def has_stepped(changes: Changes, setup: Setup, user: int) -> bool:
    return bool(inner(changes.step[: setup.guides], changes.step) > 0 or changes.step[setup.guides + user] != 0)


@kernel
def find_step_in_the_open(changes: Changes, residual: Residual, latest: Soundings, user: int) -> int:
    """Returns the cause of a step that is now believed, or -1."""
    setup, equations, runs, strays = latest.setup, changes.equations, changes.runs, latest.fixes.strays[user]
    fill_values(equations.values, 0.0)
    add_equations(equations, residual.equations, 1.0)
    aim_from(equations, latest, user, latest.fixes.expected[user])
    eliminate_pose(equations, setup, residual.slope, 1 / latest.fixes.expected_var_m2[user])
    causes, believed, most = setup.guides + (setup.unknowns <= TIME), -1, 0.0
    for index in range(causes):
        run, (score, information) = runs[index + user * (index == setup.guides)], along_delay(equations, setup, index)
        run[BEGAN_S] = run[BEGAN_S] if run[COUNT] else latest.time_s[user]
        run[COUNT], run[PROOF] = run[COUNT] + (strays or run[COUNT] > 0), run[PROOF] + strays
        run[SCORE], run[INFORMATION] = run[SCORE] + score, run[INFORMATION] + information
    by_moves = eliminate(equations, residual.slope[:, X], 0.0) + eliminate(equations, residual.slope[:, Y], 0.0)
    for index in range(causes):
        cause = index + user * (index == setup.guides)
        run = runs[cause]
        run[BY_MOVES], explained = run[BY_MOVES] + by_moves, run[SCORE] ** 2 / (run[INFORMATION] + 1e-9)
        enough = max(AS_GOOD * run[BY_MOVES] - BY_CHANCE * run[COUNT], LEAST_EXPLAINED * run[COUNT])
        if not (run[COUNT] and explained > enough):
            fill_values(run, 0.0)
        elif run[PROOF] >= ENOUGH_PROOF and explained > most:
            believed, most = cause, explained
    return _believe(changes, setup, believed) if believed >= 0 else -1


@kernel
def find_step_in_echoes(changes: Changes, latest: Soundings, user: int) -> int:
    setup, is_clear, believed, most = latest.setup, changes.steps.is_clear, -1, float(ENOUGH_PROOF)
    shifted, changes.soundings = measure_steps(changes.steps, latest, user), min(changes.soundings + 1, MOST_COUNTED)
    by_shift = -math.log(changes.shifting + 1 / changes.soundings) / NATS_PER_STRAY
    by_fix = (min(latest.fixes.off_track[user], 1.0) - NEUTRAL) / (1 - NEUTRAL)
    changes.shifting += (shifted / setup.guides - changes.shifting) / changes.soundings
    for index, size in enumerate(changes.steps.size):
        cause = index + user * (index == setup.guides)
        run, proof = changes.runs[cause], by_fix
        agrees = abs(size * run[INFORMATION] - run[SCORE]) < UNLIKE * abs(run[SCORE])  # as rare as a clear shift
        if (agrees or is_clear[index]) and (index == setup.guides or not is_clear[setup.guides]):
            if not agrees:
                run[PROOF], run[SCORE], run[INFORMATION], run[BEGAN_S] = 0, 0, 0, latest.time_s[user]
            run[SCORE], run[INFORMATION] = run[SCORE] + size, run[INFORMATION] + 1
            proof = max(by_fix, 0.0) + by_shift * ((1 + shifted) / 2 if index == setup.guides else 1.0)
        run[PROOF] += proof
        if run[PROOF] <= 0 or run[INFORMATION] == 0:
            fill_values(run, 0.0)
        elif run[PROOF] > most:
            believed, most = cause, run[PROOF]
    return _believe(changes, setup, believed) if believed >= 0 else -1


@inline
def _believe(changes: Changes, setup: Setup, cause: int) -> int:
    step = changes.runs[cause, SCORE] / changes.runs[cause, INFORMATION]
    changes.began_s[cause] = changes.began_s[cause] if changes.step[cause] else changes.runs[cause, BEGAN_S]
    changes.step[cause] += step
    changes.step[cause] *= abs(changes.step[cause]) > UNDONE * abs(step)
    if cause < setup.guides:  # the other users' next soundings would show it again
        fill_values(changes.steps.before_s, -np.inf)
    for other in range(len(changes.runs)):  # only other users' own steps are still in question
        if min(cause, other) < setup.guides or other == cause:
            fill_values(changes.runs[other], 0.0)
    return cause
