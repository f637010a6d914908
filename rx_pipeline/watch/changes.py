"""Steps in a waveguide's delay, or in a user's timing.

A step moves the fixes, and what they leave unexplained shows it only slowly. But nobody moves metres at once: seen from
the track, the whole step is there. A fix that strays from its track opens a *run* of observations for each cause. The
cause is believed if it explains its run about as well as any moves of the users would.

In a room, a path that is well late passes for an echo. There each waveguide's shift is measured on its whole channel.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import zero_rows
from rx_pipeline.jit.struct import Struct
from rx_pipeline.locate.timing import Timing, shift_between
from rx_pipeline.numerics.small import assign_matrix, fill_values, total_of
from rx_pipeline.paths import TIME, Setup, X, Y
from rx_pipeline.sounding import Soundings
from rx_pipeline.watch.equations import Equations, add_equations, aim_from, along_delay, eliminate, eliminate_pose
from rx_pipeline.watch.residuals import Residual

COUNT, STRAYS, SCORE, INFORMATION, BY_MOVES, BEGAN_S, COLUMNS = range(7)  # of a run
LEAST_STRAYS, LEAST_EXPLAINED = 4, 12.0  # the second is the chi-square for each observation
AS_GOOD, AS_GOOD_IN_ECHOES, BY_CHANCE = 0.93, 0.6, 2.0  # of what moves explain, less the last for each observation
CALM_SHIFT, HELD_S = 0.25, 0.3  # samples; how long a calm channel is kept against ones that are shifted by more
UNLIKE = 0.35  # the difference of two shifts, over their sum
MOST_STEP = 6  # samples
UNDONE = 0.3  # of the latest step: steps that add up to less have cancelled


class Changes(Struct):
    """The causes are the waveguides, and then the users."""

    def __init__(self, setup: Setup, users: int, *, in_echoes: bool) -> None:
        self.in_echoes, self.timing = in_echoes, Timing(setup, MOST_STEP)
        self.before = zero_rows(users * in_echoes, setup.guides, setup.subcarriers)  # each user's last calm channel
        self.before_s = np.full(users, -np.inf)
        self.runs = np.zeros((setup.guides + users, COLUMNS))
        self.step, self.began_s = np.zeros((2, setup.guides + users))  # the output; the first is in samples
        self.equations = Equations(setup.antennas, setup.antennas)


@inline
def is_in_question(changes: Changes, latest: Soundings, user: int) -> bool:
    count = total_of(changes.runs[: latest.setup.guides, COUNT]) + changes.runs[latest.setup.guides + user, COUNT]
    return bool((count > 0 or latest.fixes.strays[user]) and latest.fixes.expected_var_m2[user] < np.inf)


@inline
def has_stepped(changes: Changes, setup: Setup, user: int) -> bool:
    return bool(total_of(changes.step[: setup.guides]) != 0 or changes.step[setup.guides + user] != 0)


@inline
def note_calm(changes: Changes, latest: Soundings, user: int) -> None:
    """The first soundings after a step may give fixes that do not stray."""
    held = latest.setup.unknowns <= TIME and abs(latest.time_s[user] - changes.before_s[user]) < HELD_S
    if not (held and abs(shift_between(changes.timing, changes.before[user], latest.message[user])) > CALM_SHIFT):
        changes.before_s[user] = latest.time_s[user]
        assign_matrix(changes.before[user], latest.message[user])


@inline
def _see_from_track(changes: Changes, residual: Residual, latest: Soundings, user: int) -> bool:
    """Returns False if the waveguides' shifts are too unlike for a user's step. A shadow shifts one alone."""
    setup, equations, least, most = latest.setup, changes.equations, np.inf, -np.inf
    fill_values(equations.values, 0.0)
    add_equations(equations, residual.equations, 1.0)
    aim_from(equations, latest, user, latest.fixes.expected[user])
    for guide in range(setup.guides * changes.in_echoes):
        own = slice(guide, guide + 1)
        shift = shift_between(changes.timing, changes.before[user, own], latest.message[user, own])
        least, most = min(least, shift), max(most, shift)
        for antenna in range(setup.first_antenna[guide], setup.first_antenna[guide + 1]):
            equations.direction[antenna], equations.score[antenna] = shift, 0
    eliminate_pose(equations, setup, residual.slope, 1 / latest.fixes.expected_var_m2[user])
    return not changes.in_echoes or most - least < UNLIKE * abs(most + least)


@kernel
def weigh_steps(changes: Changes, residual: Residual, latest: Soundings, user: int) -> int:
    """Returns the cause of a step that is now believed, or -1."""
    setup, equations, runs, strays = latest.setup, changes.equations, changes.runs, latest.fixes.strays[user]
    alike = _see_from_track(changes, residual, latest, user)
    causes, believed, most = setup.guides + (setup.unknowns <= TIME), -1, 0.0
    for index in range(causes):
        run, (score, information) = runs[index + user * (index == setup.guides)], along_delay(equations, setup, index)
        run[BEGAN_S] = run[BEGAN_S] if run[COUNT] else latest.time_s[user]
        run[COUNT], run[STRAYS] = run[COUNT] + (strays or run[COUNT] > 0), run[STRAYS] + strays
        run[SCORE], run[INFORMATION] = run[SCORE] + score, run[INFORMATION] + information
    by_moves = eliminate(equations, residual.slope[:, X], 0.0) + eliminate(equations, residual.slope[:, Y], 0.0)
    for index in range(causes):
        cause = index + user * (index == setup.guides)
        run, as_good = runs[cause], AS_GOOD_IN_ECHOES if changes.in_echoes else AS_GOOD
        run[BY_MOVES], explained = run[BY_MOVES] + by_moves, run[SCORE] ** 2 / (run[INFORMATION] + 1e-9)
        enough = max(as_good * run[BY_MOVES] - BY_CHANCE * run[COUNT], LEAST_EXPLAINED * run[COUNT])
        if not (run[COUNT] and explained > enough and (alike or index < setup.guides)):
            fill_values(run, 0.0)
        elif run[STRAYS] >= max(LEAST_STRAYS, run[COUNT] / 2 * changes.in_echoes) and explained > most:
            believed, most = cause, explained
    if believed >= 0:
        step = runs[believed, SCORE] / runs[believed, INFORMATION]
        changes.began_s[believed] = changes.began_s[believed] if changes.step[believed] else runs[believed, BEGAN_S]
        changes.step[believed] += step
        changes.step[believed] *= abs(changes.step[believed]) > UNDONE * abs(step)
        for other in range(len(runs)):  # only other users' own steps are still in question
            if min(believed, other) < setup.guides or other == believed:
                fill_values(runs[other], 0.0)
    return believed
