"""What the direct paths leave of a channel, as the verdict needs to know it."""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.locate.verdict import judge
from rx_pipeline.paths import Setup
from rx_pipeline.sounding import Soundings, channel_power, mark_absent


@inline
def expected_misfit(setup: Setup) -> float:
    """What noise alone leaves: the channel's dimensions less the fit's."""
    return setup.guides * setup.used - setup.antennas - setup.unknowns / 2


@inline
def inflation(setup: Setup, misfit: float) -> float:
    """Of a fit's variances. What is left may be no white noise, and at worst it lies on the paths."""
    return 1 + (misfit > setup.limits.misfit) * (misfit - expected_misfit(setup)) / setup.antennas


@inline
def weigh_misfit(latest: Soundings, user: int) -> float:
    """Returns the fix's inflation."""
    setup, fixes = latest.setup, latest.fixes
    fixes.inflation[user] = inflation(setup, fixes.misfit[user])
    excess = (fixes.inflation[user] - 1) * setup.antennas
    fixes.channel_var[user] += excess * latest.message_var[user] / (setup.guides * setup.used)
    return float(fixes.inflation[user])


@kernel
def judge_fit(latest: Soundings, user: int) -> None:
    setup, fixes = latest.setup, latest.fixes
    explained = fixes.misfit[user] <= setup.limits.misfit
    faint = channel_power(latest, user) * (setup.antennas + 1) < setup.limits.presence * fixes.channel_var[user]
    if explained and faint:
        mark_absent(latest, user)
    else:
        judge(latest, user, explained)
