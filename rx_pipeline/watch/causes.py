"""Why a site does not fit: the explanations are weighed against each other, and the best is put in words."""

import numpy as np

from rx_pipeline.conditions import Finding, finding
from rx_pipeline.model.geometry import Array
from rx_pipeline.watch.equations import EXCESS
from rx_pipeline.watch.evidence import SNR, WEIGHT
from rx_pipeline.watch.unknowns import DB_PER_NEPER, Group, Unknowns, choose
from rx_pipeline.watch.watcher import Watcher

KINDS = "dead-waveguide delay-offset site-mismatch frequency-response crosstalk clock echoes iq-imbalance interference"
CURE = "record people walking, and run `rx-pipeline calibrate`"
UNKNOWN = (
    "The paths do not fit the scenario, and no one fault explains it. If the users' heights differ, set "
    "user_height_sd_m; if the antennas' places are unsure, measure them again or set survey_sd_m; else suspect the "
    "oscillator's phase noise, or a delay that drifts."
)
ECHOES = "The direct paths leave much unexplained, so fixes are degraded: in a room, set echoes = true."
ALONE = "while the other users' do: it may send early or late, or be at another height or outside the area."
CHECK = " `rx-pipeline check` on the same source tries more causes, such as swapped cables."
LEAST_EXPLAINED = 0.75  # of the misfit
MOST_DELAY_CAUSES = 2  # more would explain any antennas that are out of place
SYMPTOM = 0.5  # of the largest correction's size
LEAST_COVERED = 0.02  # of the soundings


def current_findings(watcher: Watcher, unknowns: Unknowns) -> list[Finding]:
    """The likeliest cause first."""
    findings, dead = watcher.findings, "{} carries no usable signal: check its cable and its channel of the radio."
    listed = [finding("dead-waveguide", dead, [at]).since(findings.heard_s[at]) for at in np.flatnonzero(findings.dead)]
    listed += (timing := _timing(watcher, unknowns))
    stepped = any(each.waveguides or watcher.active == 1 for each in timing)  # a lone user's step is the site's too
    if findings.misfits and not stepped:
        listed += [each.since(watcher.fitted_s) for each in _explain(watcher, unknowns)]
    if image := np.abs(findings.image).max():
        text = f"I and Q are unbalanced on {{}}, with an image of up to {20 * np.log10(image):.0f} dB: {CURE}."
        listed.append(finding("iq-imbalance", text, np.flatnonzero(findings.image)))
    inner = np.flatnonzero(unknowns.geometry.band.occupied)[2:-2]  # at the edges, the users' own signals alias
    if (share := findings.covered[inner].max(initial=0)) > LEAST_COVERED:
        hit_mhz = unknowns.geometry.band.offset_hz[inner[findings.covered[inner] > share / 2]] / 1e6
        where = f"{hit_mhz.min():+.1f} to {hit_mhz.max():+.1f} MHz from the carrier"
        text = f"Another transmitter covers {where}, {share:.0%} of the time. Those subcarriers are left out: stop it."
        listed.append(finding("interference", text))
    return listed


def _lateness(unknowns: Unknowns, late_s: float) -> str:
    samples = abs(late_s) * unknowns.scenario.radio.sample_rate_hz
    return f"{abs(late_s) * 1e9:.3g} ns ({samples:.2f} samples) {'later' if late_s > 0 else 'earlier'}"


def _timing(watcher: Watcher, unknowns: Unknowns) -> list[Finding]:
    """Steps, and users who misfit alone. All users' steps at once are the radio's."""
    findings, guides, listed = watcher.findings, unknowns.guides, []
    step_s, began_s = findings.changes.step / unknowns.geometry.band.width_hz, findings.changes.began_s
    steady_s = findings.user_late / unknowns.geometry.band.width_hz
    stepped = np.flatnonzero(step_s[guides:])
    slips = [([guide], guide) for guide in np.flatnonzero(step_s[:guides]).tolist()]
    slips += [(list(range(guides)), guides + stepped[0])] if len(stepped) > max(watcher.active / 2, 1) else []
    for numbers, cause in slips:
        how = _lateness(unknowns, step_s[cause])
        text = f"the signal of {{}} has slipped, and comes {how} than before: restart the radio's channels together."
        listed.append(finding("delay-offset", text, numbers).since(began_s[cause]))
    troubled = (findings.alone & (not findings.misfits)) | (step_s[guides:] != 0)
    for user in np.flatnonzero(troubled & np.isnan(findings.jumped_s) & (not slips)).tolist():
        name, how = unknowns.scenario.users[user].id, _lateness(unknowns, step_s[guides + user] or steady_s[user])
        text = f'User {name} sends {how} than it should: restart it, or set clock = "free" in [receiver].'
        found = finding("clock", text)
        if not (user in stepped or findings.is_late[user]):
            found = finding("site-mismatch", f"The paths of user {name} do not fit, {ALONE}")
        listed.append(found.since(began_s[guides + user] if user in stepped else watcher.user_fitted_s[user], [name]))
    return listed


def _explain(watcher: Watcher, unknowns: Unknowns) -> list[Finding]:
    evidence, sums = watcher.evidence, watcher.evidence.causes
    groups, corrections = choose(unknowns.groups(), *unknowns.equations(evidence), evidence)
    errors, by_delays = unknowns.slopes @ corrections, sum(group.kind in ("offset", "index") for group in groups)
    explained = errors @ (2 * sums.score - sums.information @ errors) / max(sums.totals[EXCESS], 1e-9)
    if groups and by_delays <= MOST_DELAY_CAUSES and explained > LEAST_EXPLAINED:
        return name_corrections(unknowns, corrections, groups)
    kind = "echoes" if watcher.findings.reverberant and explained < 1 - LEAST_EXPLAINED else "site-mismatch"
    return [finding(kind, ECHOES if kind == "echoes" else UNKNOWN + CHECK, range(unknowns.guides))]


def name_corrections(unknowns: Unknowns, corrections: Array, groups: list[Group]) -> list[Finding]:
    """The largest first, and without those that are small enough to be its symptoms."""
    named = sorted((_name(unknowns, corrections, group) for group in groups), key=lambda each: -each[0])
    return [each for size, each in named if size >= SYMPTOM * named[0][0]]


def _name(unknowns: Unknowns, corrections: Array, group: Group) -> tuple[float, Finding]:
    """With its size: the root mean square of the relative change that it makes to a channel."""
    scenario, geometry, used = unknowns.scenario, unknowns.geometry, unknowns.geometry.band.occupied
    rows, per_sample = corrections.reshape(unknowns.guides, -1)[group.guides], 2 * np.pi * unknowns.turns[used].std()
    late, more = rows[:, [unknowns.OFFSET, unknowns.INDEX]].mean(axis=0)
    if group.kind == "offset":
        how, size = _lateness(unknowns, late / scenario.radio.sample_rate_hz), abs(late) * per_sample
        kind, text = "delay-offset", f"the signal of {{}} comes {how} than the scenario says"
        text += ", counted against the other waveguides" * scenario.fits_time_offset
    elif group.kind == "index":
        stated = np.mean([scenario.waveguides[guide].refractive_index for guide in group.guides])
        size = abs(more) * geometry.guide_length_m.mean() * geometry.samples_per_m * per_sample
        kind, text = "site-mismatch", f"the index of {{}} seems to be {stated + more:.3f}, not {stated:g}"
    elif group.kind == "response":
        kind, response = "frequency-response", (rows[0, unknowns.RESPONSE] @ unknowns.log_response)[used]
        level_db, phase_deg = np.ptp(response.real) * DB_PER_NEPER, np.degrees(np.ptp(response.imag))
        size, text = response.std(), f"across the band, the gain of {{}} varies by {level_db:.1f} dB"
        text += f" and its phase by {phase_deg:.0f}°"
    else:
        leaks = rows[:, unknowns.LEAK].copy().view(complex)
        size = np.abs(leaks.sum(axis=1) if unknowns.guides == 2 else leaks).max()  # there, both neighbours are one
        text = f"{{}} leak into each other by about {20 * np.log10(size):.0f} dB: screen the cables and inputs."
        return size, finding("crosstalk", text, group.guides)
    return size, finding(kind, f"{text}: {CURE}.", group.guides)


def guide_snr_db(watcher: Watcher) -> list[float | None]:
    """Of an average user on each waveguide. None where no signal has been measured."""
    sums = watcher.evidence.guides[:, [WEIGHT, SNR]]
    return [round(10 * float(np.log10(snr / weight)), 1) if snr > 0 < weight else None for weight, snr in sums]
