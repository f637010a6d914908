"""What the receiver has learnt from the last seconds of its stream, in words and plain numbers."""

import math
from typing import NamedTuple

from rx_pipeline.watch import findings
from rx_pipeline.watch.watcher import Watcher

ASK = "run `rx-pipeline check` on the same source"
# In order of likelihood as the cause: kind, and text.
LIVE_FINDINGS = {
    findings.DEAD: (
        "dead-waveguide",
        "{guides} carries no usable signal: check its cable and its channel of the radio.",
    ),
    findings.MISMATCH: (
        "site-mismatch",
        f"The paths do not arrive when the scenario says, so fixes are degraded: {ASK}.",
    ),
    findings.RESPONSE: (
        "frequency-response",
        "The gain of {guides} is uneven across the band, so fixes are degraded: run `rx-pipeline calibrate`.",
    ),
    findings.UNMODELLED: (
        "echoes",
        f"The direct paths leave much unexplained, so fixes are degraded: set echoes = true in a room, or {ASK}.",
    ),
    findings.IMAGE: ("iq-imbalance", "{guides} has unbalanced I and Q, which adds noise: run `rx-pipeline calibrate`."),
}


class Finding(NamedTuple):
    """Something wrong with the site or the radio."""

    kind: str
    text: str  # what was seen, and what to do
    waveguides: list[int]  # numbered from 1


def name_guides(numbers: list[int]) -> str:
    *others, last = numbers
    return f"waveguides {', '.join(map(str, others))} and {last}" if others else f"waveguide {last}"


def sentence(text: str) -> str:
    return text[:1].upper() + text[1:]


def current_findings(watcher: Watcher) -> list[Finding]:
    listed = []
    for index, (kind, text) in LIVE_FINDINGS.items():
        numbers = (watcher.findings.found[index].nonzero()[0] + 1).tolist()
        for group in [[number] for number in numbers] if "{guides}" in text else filter(None, [numbers]):
            listed.append(Finding(kind, sentence(text.format(guides=name_guides(group))), group))
    return listed


def guide_snr_db(watcher: Watcher) -> list[float | None]:
    """Of an average user on each waveguide. None where no signal has been measured."""
    weight = watcher.evidence.weight.sum()
    return [round(10 * math.log10(snr / weight), 1) if snr > 0 < weight else None for snr in watcher.evidence.snr]
