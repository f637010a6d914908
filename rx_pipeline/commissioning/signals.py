"""What each waveguide shows before any position is sought: whether frames are there, when, and which way round."""

import numpy as np
import scipy

from rx_pipeline.conditions import Finding, finding
from rx_pipeline.front.frames.detector import Detector
from rx_pipeline.model.geometry import Array
from rx_pipeline.model.scenario import Scenario

LEAST_REPEATS, MOSTLY = 3, 0.75
MISREAD = 0.7  # of the values' spread: a reading that narrows it to less is the right one
AS_GOOD = 0.8  # a start that explains this much of what the best does may be the same one, seen through echoes


def check_signals(scenario: Scenario, stretch: Array) -> list[Finding]:
    if misread := check_format(stretch):
        return misread
    detector, period = Detector(scenario, apart=0), scenario.frame_samples
    straight, mirrored = (_folded(detector, samples, period) for samples in (stretch, stretch.conj()))
    peak = np.maximum(straight, mirrored).max(axis=1)
    heard = peak > detector.faintest_share(guides=1, frames=max(stretch.shape[1] // period - 1, 1))
    if not heard.any():
        cure = "that the users send, the keys of [radio] and [pilots], frame_gap among them, and the samples' datatype"
        return [finding("no-signal", f"No waveguide carries the pilots: check {cure}.", range(len(heard)))]
    swapped = heard & (AS_GOOD * mirrored.max(axis=1) > straight.max(axis=1))
    cures = [
        ("swapped-iq", swapped, "On {}, I and Q seem swapped: exchange them, or conjugate the samples."),
        ("dead-waveguide", ~heard, "There is no signal on {}: check the cable and that channel of the radio."),
    ]
    findings = [finding(kind, text, np.flatnonzero(at)) for kind, at, text in cures if at.any()]
    timing = _check_period(scenario, detector.shares(stretch[heard]))
    return findings + (timing or _check_timing(scenario, np.where(swapped[:, None], mirrored, straight), heard))


def check_format(stretch: Array) -> list[Finding]:
    """A radio's values crowd round their mean. Misread ones do so only once they are read rightly."""
    values, cause = np.nan_to_num(stretch.astype(np.complex64).ravel().view(np.float32)).astype(float), ""
    if not (sizes := np.abs(values[values != 0])).size:
        return []
    if np.median(sizes) < 1e-35 or np.ptp(np.log10(np.quantile(sizes, [0.25, 0.75]))) > 8:
        cause = "integers, or to have their bytes swapped, and are read as floats"
    elif sizes.max() <= 2**16 and np.array_equal(values, whole := values.astype(int)):
        bits = max(int(np.ptp(whole)).bit_length(), 1)
        signed, swapped = (whole - whole.min() + 2 ** (bits - 1)) % 2**bits, whole.astype(np.int16).byteswap()
        if min(signed.std(), swapped.std()) < MISREAD * whole.std():
            cause = f"{bits}-bit numbers whose sign is not extended, or is taken wrongly"
            cause = cause if signed.std() <= swapped.std() else "16-bit numbers with their bytes swapped"
    text = f"The samples seem to be {cause}: convert them, or correct the datatype."
    return [finding("sample-format", text)] if cause else []


def _folded(detector: Detector, stretch: Array, period: int) -> Array:
    """What the pilots explain of each waveguide, for each start within a period, as the mean over frames."""
    shares = [detector.shares(guide[None]) for guide in stretch]
    counts = np.bincount(starts := np.arange(len(shares[0])) % period, minlength=period)
    return np.array([np.bincount(starts, each, period) / counts.clip(1) for each in shares])


def _check_period(scenario: Scenario, shares: Array) -> list[Finding]:
    """Frames that come several times in a period would pass for frames that start anywhere, or for bad clocks."""
    slack, length = scenario.radio.cyclic_prefix, scenario.pilot_samples
    steps = np.diff(scipy.signal.find_peaks(shares, AS_GOOD * shares.max(), distance=max(length - slack, 1))[0])
    if len(steps) < LEAST_REPEATS or np.mean(regular := np.abs(steps - np.median(steps)) <= slack) < MOSTLY:
        return []
    if LEAST_REPEATS * (period := max(round(steps[regular].mean()), length)) > scenario.frame_samples:
        return []
    seen = f"The frames repeat about every {period} samples, not {scenario.frame_samples}"
    cure = f"if they were sent with frame_gap = {period - length}, set that in [radio]"
    return [finding("frame-timing", f"{seen}: {cure}.")]


def _check_timing(scenario: Scenario, shares: Array, heard: Array) -> list[Finding]:
    period, findings = scenario.frame_samples, []
    fits = shares >= AS_GOOD * shares.max(axis=1, keepdims=True)
    # The middle of a peak, since any start within the prefix's slack explains as much.
    turns = np.exp(2j * np.pi * np.arange(period) / period)
    tops = shares >= 0.97 * shares.max(axis=1, keepdims=True)
    starts = np.rint(np.angle(tops @ turns) * period / (2 * np.pi)).astype(int)
    starts = np.where(fits[np.arange(len(fits)), starts], starts, shares.argmax(axis=1))  # not between two peaks
    aligned, reference = scenario.receiver.framing == "aligned", 0
    if not (aligned and fits[heard, 0].any()):
        reference = max(starts[heard], key=lambda start: fits[heard, start].sum())
        if aligned:
            cure = 'start the samples on a frame, or set framing = "search" in [receiver]'
            text = f"The frames start about {reference % period} samples after where they are expected: {cure}."
            findings.append(finding("frame-timing", text, np.flatnonzero(heard)))
    for guide in np.flatnonzero(heard & ~fits[:, reference]).tolist():
        late = (starts[guide] - reference + period // 2) % period - period // 2
        seen = f"{{}} is about {abs(late)} samples {'later' if late > 0 else 'earlier'} than the others"
        text = f"{seen}, which is too much to calibrate: start the radio's channels together, or shift its samples."
        findings.append(finding("delay-offset", text, [guide]))
    return findings
