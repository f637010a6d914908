"""The stage that learns from the soundings that are kept, and qualifies their fixes by what it has learnt.

A fast stream has more soundings than it needs. Each user earns credit with each of its own, and is observed when it
has enough, so all users are observed in whatever order they come.
"""

import math

import numpy as np

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.lanes import Array
from rx_pipeline.jit.struct import Struct, variable
from rx_pipeline.locate.echoes.localizer import Echoes, learn_from_fix
from rx_pipeline.locate.echoes.room import reverberance
from rx_pipeline.numerics.small import fill_values
from rx_pipeline.sounding import ABSENT, AMBIGUOUS, Soundings, fresh_users
from rx_pipeline.watch.changes import believe_step, has_stepped
from rx_pipeline.watch.evidence import LEAST_LASTING, MEMORY_S, Evidence, add_residual, forget
from rx_pipeline.watch.findings import Findings, draw_conclusions, qualify_fix
from rx_pipeline.watch.jumps import Jumps, have_most_jumped, note_shapes
from rx_pipeline.watch.proposals import try_steps_in_echoes, try_steps_in_the_open
from rx_pipeline.watch.residuals import Residual, residual_in_echoes, residual_in_the_open

LEAST_MEMORY, MOST_MEMORY = 64, 1024  # observations
OBSERVE_EVERY_S = 0.0045  # someone
LEAST_CREDIT = 0.25  # that all users together earn with a sounding each, however fast they come
CONCLUDE_EVERY = 8  # observations, or as many as there are antennas, since its cost is cubic
FIRST_OBSERVATIONS = 128  # what is found within so many was there from the start
MOST_STALE = 32  # of each user's: a radio's first samples may be left from an earlier run
LASTING_IF_GATHERED = 0.25  # of what a room's echoes do; a calibration need not fear a false alarm


class Watcher(Struct):
    gathers: bool = variable(start=False)  # for a calibration: it observes all, and forgets and concludes nothing
    observations: int = variable(0)
    active: int = variable(0)  # users who have lately been heard
    unforgotten: float = variable(0.0)  # memories' lengths that have passed since `forget`
    fitted_s: float = variable(np.nan)  # when the site last fitted, if it ever has for long

    def __init__(self, latest: Soundings, log_response: Array, *, in_echoes: bool) -> None:
        setup, users = latest.setup, len(latest.power)
        self.brief, self.thorough = (Residual(setup, log_response, thorough=each) for each in (False, True))
        self.evidence = Evidence(setup, users, len(self.thorough.equations.score), in_echoes=in_echoes)
        self.findings = Findings(latest)
        self.credit = 1 - (np.arange(users) + 0.5) / users  # so that users come due apart
        self.heard_s, self.unobserved_s = np.full(users, -np.inf), np.zeros(users)
        self.user_fitted_s = np.full(users, np.nan)
        self.jumps = Jumps(self.findings.changes.support.timing, users)


@kernel
def watch(watcher: Watcher, echoes: Echoes | None, latest: Soundings) -> None:
    """It is compiled apart for the open, where there are no `echoes`."""
    findings, lasting = watcher.findings, LASTING_IF_GATHERED if watcher.gathers else 1.0
    if echoes is not None:
        watcher.evidence.lasting = max(lasting * reverberance(echoes.room), LEAST_LASTING)
    for user in fresh_users(latest):
        if latest.fixes.status[user] != ABSENT:
            before, credit = watcher.credit[user], _earn(watcher, latest, user)
            tracked = latest.fixes.expected_var_m2[user] < np.inf and not (findings.restart[user] or watcher.gathers)
            stepped, jumps = has_stepped(findings.changes, latest.setup, user), latest.fixes.off_track[user] > 1
            findings.changes.support.track_counts = tracked and not stepped and (jumps or not findings.misfits)
            if echoes is None:
                if credit >= 1:
                    residual_in_the_open(_residual(watcher), latest, user)
                try_steps_in_the_open(findings.changes, latest, user)
            else:
                if credit >= 1:
                    residual_in_echoes(_residual(watcher), echoes, latest, user)
                users = watcher.active * (tracked or stepped)
                try_steps_in_echoes(findings.changes, echoes, latest, user, users, credit >= 1)
                note_shapes(watcher.jumps, findings.changes.support.timing, latest, user)
            _weigh_up(watcher, latest, user)
            if echoes is not None:
                # The room would learn to excuse a fault. And a first sounding with holes may be nothing but a tone.
                doubtful = watcher.observations < CONCLUDE_EVERY and latest.setup.used < latest.setup.sent_count
                is_due = before < 0.5 <= credit or credit >= 1.5  # between observations
                if not (doubtful or findings.alone[user] or has_stepped(findings.changes, latest.setup, user)):
                    learn_from_fix(echoes, latest, user, is_due)
            qualify_fix(findings, latest, user)


@inline
def _residual(watcher: Watcher) -> Residual:
    return watcher.thorough if watcher.findings.misfits or watcher.gathers else watcher.brief


@inline
def _earn(watcher: Watcher, latest: Soundings, user: int) -> float:
    """Returns the user's credit."""
    elapsed_s, was_active = abs(latest.elapsed_s[user]), abs(latest.time_s[user] - watcher.heard_s[user]) < MEMORY_S
    watcher.heard_s[user], watcher.unobserved_s[user] = latest.time_s[user], watcher.unobserved_s[user] + elapsed_s
    watcher.active += not was_active
    share = max(elapsed_s / OBSERVE_EVERY_S, LEAST_CREDIT) / watcher.active
    watcher.credit[user] += 1.0 if watcher.gathers else min(share, 1.0)
    return float(watcher.credit[user])


@kernel
def _weigh_up(watcher: Watcher, latest: Soundings, user: int) -> None:
    findings, evidence, now_s = watcher.findings, watcher.evidence, latest.time_s[user]
    cause = believe_step(findings.changes, evidence, latest.setup, user)
    jumped = have_most_jumped(watcher.jumps, findings.changes, latest, user, watcher.heard_s, watcher.active)
    jumped, slipped = jumped and not watcher.gathers, 0 <= cause < latest.setup.guides
    if jumped or slipped:  # whatever has happened, the evidence from before says nothing of it
        forget(evidence, findings.changes.step, 0.0)
        stale = watcher.observations <= min(MOST_STALE * watcher.active, FIRST_OBSERVATIONS)
        findings.jumped_s = np.nan if slipped or stale else now_s
    if slipped:
        fill_values(findings.restart, value=True)
    elif cause >= 0:
        fill_values(evidence.users[user], 0.0)
        findings.restart[user] = True
    elif watcher.credit[user] >= 1:
        since_s = watcher.unobserved_s[user]
        if not (watcher.gathers and latest.fixes.status[user] == AMBIGUOUS):
            add_residual(evidence, _residual(watcher), latest, user, since_s, findings.alone[user])
        share = since_s / watcher.active / (MEMORY_S * (1 + evidence.lasting))
        watcher.unforgotten += min(max(share, 1 / MOST_MEMORY), 1 / LEAST_MEMORY)
        watcher.credit[user], watcher.unobserved_s[user] = watcher.credit[user] - 1, 0
        watcher.observations += 1
    elif not jumped:
        return
    due = watcher.observations % max(CONCLUDE_EVERY, latest.setup.antennas) == 0 and not watcher.gathers
    if cause >= 0 or jumped or due:
        forget(evidence, findings.changes.step, math.exp(-watcher.unforgotten))
        draw_conclusions(findings, evidence, latest, now_s)
        findings.reverberant &= math.isnan(watcher.fitted_s) and math.isnan(findings.jumped_s)  # no room begins late
        fits = not findings.misfits and watcher.observations > FIRST_OBSERVATIONS
        watcher.fitted_s = now_s if fits and findings.suspicion < 1 else watcher.fitted_s
        watcher.unforgotten, watcher.active = 0.0, 0
        for other, heard_s in enumerate(watcher.heard_s):
            watcher.active += abs(now_s - heard_s) < MEMORY_S
            if fits and not findings.misfitting[other]:
                watcher.user_fitted_s[other] = now_s
        if not findings.misfits:
            fill_values(evidence.causes.values, 0.0)
