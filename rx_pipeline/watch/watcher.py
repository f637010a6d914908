"""The stage that learns from the soundings that are kept, and qualifies their fixes by what it has learnt.

A fast stream has more soundings than it needs. Each user earns credit with each of its own, and is observed when it
has enough, so all users are observed in whatever order they come.
"""

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.locate.echoes.localizer import Echoes, learn_from_fix
from rx_pipeline.paths import Setup
from rx_pipeline.sounding import ABSENT, Soundings, fresh_users, stamp
from rx_pipeline.watch.evidence import MEMORY_S, Evidence, add_residual, count_time, forget
from rx_pipeline.watch.findings import Findings, draw_conclusions, qualify_fix
from rx_pipeline.watch.residuals import Residual, residual_in_echoes, residual_in_the_open

OBSERVE_EVERY_S = 0.0045  # someone
LEAST_CREDIT = 0.25  # that all users together earn with a sounding each, however fast they come
CONCLUDE_EVERY = 8  # observations


class Watcher(Struct):
    observations: int = variable(0)
    active: int = variable(1)  # users who have lately been heard

    def __init__(self, setup: Setup, users: int, *, in_echoes: bool) -> None:
        self.residual = Residual(setup)
        self.evidence = Evidence(setup, users, in_echoes=in_echoes)
        self.findings = Findings(setup, users)
        self.credit = 1 - (np.arange(users) + 0.5) / users  # so that users come due apart
        self.heard_s = np.full(users, -np.inf)
        self.unobserved_s = np.zeros(users)


@kernel
def watch_in_the_open(watcher: Watcher, latest: Soundings, time_s: float) -> None:
    stamp(latest, time_s)
    for user in fresh_users(latest):
        if latest.fixes.status[user] != ABSENT:
            if _earn(watcher, latest, user) >= 1:
                residual_in_the_open(watcher.residual, latest, user)
                _weigh_up(watcher, latest, user)
            qualify_fix(watcher.findings, latest, user)


@kernel
def watch_in_echoes(watcher: Watcher, echoes: Echoes, latest: Soundings, time_s: float) -> None:
    stamp(latest, time_s)
    for user in fresh_users(latest):
        if latest.fixes.status[user] != ABSENT:
            before, credit = watcher.credit[user], _earn(watcher, latest, user)
            if credit >= 1:
                residual_in_echoes(watcher.residual, echoes, latest, user)
                _weigh_up(watcher, latest, user)
            learn_from_fix(echoes, latest, user, before < 0.5 <= credit or credit >= 1.5)  # between observations
            qualify_fix(watcher.findings, latest, user)


@inline
def _earn(watcher: Watcher, latest: Soundings, user: int) -> float:
    """Returns the user's credit."""
    elapsed_s, was_active = abs(latest.elapsed_s[user]), abs(latest.time_s[user] - watcher.heard_s[user]) < MEMORY_S
    watcher.heard_s[user] = latest.time_s[user]
    if not was_active:
        _count_active(watcher, latest.time_s[user])
    watcher.unobserved_s[user] += elapsed_s
    watcher.credit[user] += min(max(elapsed_s / OBSERVE_EVERY_S, LEAST_CREDIT) / watcher.active, 1.0)
    return float(watcher.credit[user])


@inline
def _count_active(watcher: Watcher, now_s: float) -> None:
    watcher.active = 0
    for heard_s in watcher.heard_s:
        watcher.active += abs(now_s - heard_s) < MEMORY_S


@kernel
def _weigh_up(watcher: Watcher, latest: Soundings, user: int) -> None:
    add_residual(watcher.evidence, watcher.residual, latest, user, watcher.unobserved_s[user])
    count_time(watcher.evidence, watcher.unobserved_s[user] / watcher.active)
    watcher.credit[user], watcher.unobserved_s[user] = watcher.credit[user] - 1, 0
    watcher.observations += 1
    if watcher.observations % max(CONCLUDE_EVERY, latest.setup.antennas) == 0:  # its cost grows with the antennas' cube
        _count_active(watcher, latest.time_s[user])
        forget(watcher.evidence)
        draw_conclusions(watcher.findings, watcher.evidence, latest)
