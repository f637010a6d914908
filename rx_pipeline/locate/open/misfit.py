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
def weigh_misfit(latest: Soundings, user: int) -> float:
    """Returns the fix's inflation. What is left may be no white noise, and at worst it lies on the paths."""
    setup, fixes = latest.setup, latest.fixes
    excess = 0.0 if fixes.misfit[user] <= setup.limits.misfit else fixes.misfit[user] - expected_misfit(setup)
    fixes.channel_var[user] += excess * latest.message_var[user] / (setup.guides * setup.used)
    fixes.inflation[user] = inflation = 1 + excess / setup.antennas
    return float(inflation)


@kernel
def judge_fit(latest: Soundings, user: int) -> None:
    setup, fixes = latest.setup, latest.fixes
    explained = fixes.misfit[user] <= setup.limits.misfit
    faint = channel_power(latest, user) * (setup.antennas + 1) < setup.limits.presence * fixes.channel_var[user]
    if explained and faint:
        mark_absent(latest, user)
    else:
        judge(latest, user, explained)
