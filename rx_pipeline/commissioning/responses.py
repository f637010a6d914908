"""Channel responses as a capture, from a file or from the bursts of tags and phones; and their gross faults."""

import math
from collections import Counter, defaultdict

import numpy as np

from rx_pipeline.commissioning.capture import ANYTHING, Blocks, Capture, Row, Thinned, is_usable
from rx_pipeline.commissioning.explanations import LEAST_GAIN, SHIFTS, TRIED_SOUNDINGS, costs_of, sure_gain
from rx_pipeline.commissioning.phones import Witness
from rx_pipeline.commissioning.probe import Probe, any_room
from rx_pipeline.commissioning.signals import check_format
from rx_pipeline.conditions import Finding, finding
from rx_pipeline.errors import BadInput
from rx_pipeline.front.finders import new_finder
from rx_pipeline.front.phones.finder import PhoneFinder
from rx_pipeline.front.responses.solver import ResponseSolver
from rx_pipeline.front.responses.sweep import Sweep, make_sweep
from rx_pipeline.model.geometry import Array, Geometry
from rx_pipeline.model.grouping import Grouping
from rx_pipeline.model.loading import unchecked
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.recordings.responses import Responses


def capture_bursts(blocks: Blocks, scenario: Scenario, origin: str, most_size: float = math.inf) -> Capture:
    """Of several bands, the widest."""
    finder, first = new_finder(scenario, Counter()), np.zeros((1, 0), np.complex64)
    witness = Witness(scenario, finder) if isinstance(finder, PhoneFinder) else None
    band_of = {user: number for number, band in enumerate(finder.bands) for user in band.users}
    kept = defaultdict[int, Thinned](Thinned)
    for position, samples in blocks:
        first = first if first.any() else samples.copy()
        finder.queue.push(position, samples, 0)
        for user, start, _, carrier_hz, h, noise, _ in witness.bursts(samples) if witness else iter(finder.next, None):
            if is_usable(h[~np.isnan(h)]):
                used, time_s = finder.bands[band_of[user]].grouping.fine.occupied, start / scenario.radio.sample_rate_hz
                kept[band_of[user]].offer(Row(time_s, h[:, used], user, noise.sum(axis=1) / used.sum(), carrier_hz))
    if faults := check_format(first) or (witness.findings() if witness else []):
        return Capture([], [], Grouping(Geometry(scenario), 0), faults=faults)
    if not kept:
        raise BadInput(f"{origin}: {finder.why_none()}")
    band = finder.bands[max(kept)].grouping.fine
    frequency_hz = scenario.radio.carrier_hz + band.offset_hz[band.occupied]
    return _capture(kept[max(kept)].rows(), frequency_hz, scenario, origin, most_size)


def capture_responses(file: Responses, scenario: Scenario, most_size: float) -> Capture:
    kept = Thinned()
    for row in file.rows.tolist():
        if is_usable((h := file.h[row])[~np.isnan(h)]):
            kept.offer(Row(float(file.time_s[row]), h, int(file.user[row]), file.noise_var[row]))
    return _capture(kept.rows(), file.frequency_hz, scenario, str(file.paths[0]), most_size)


def _capture(rows: list[Row], frequency_hz: Array, scenario: Scenario, origin: str, most_size: float) -> Capture:
    try:
        if not rows:
            raise BadInput("its responses are all NaN, zero or infinite")
        measured = np.isfinite([row.values for row in rows]).any(axis=(0, 1))
        sweep = make_sweep(unchecked(scenario, ANYTHING), frequency_hz, np.asarray(measured), most_size)
    except BadInput as error:
        raise BadInput(f"{origin}: {error}") from None
    return Capture(rows, [], sweep.grouping, sweep)


def check_responses(scenario: Scenario, capture: Capture, sweep: Sweep) -> list[Finding]:
    """The gross faults of channel responses, which have no samples to show them in."""
    mirrored = capture._replace(rows=[row._replace(values=row.values.conj()) for row in capture.rows])
    likelier = sure_gain(costs_of(scenario, capture) - costs_of(scenario, mirrored)) > LEAST_GAIN
    if likelier and not Probe(any_room(scenario, capture), mirrored).review().misfits:
        text = "The responses seem conjugated: a delay must turn the phase down as the frequency rises. Conjugate h."
        return [finding("swapped-iq", text, range(len(scenario.waveguides)))]
    solver, geometry, rate_hz = ResponseSolver(scenario, sweep), Geometry(scenario), scenario.radio.sample_rate_hz
    late_s = np.array([solver.window.lateness_s(solver.on_band(row.values), together=False) for row in capture.rows])
    late = (late_s - late_s[:, :1] * scenario.fits_time_offset) * rate_hz
    usual, by_place = np.median(late, axis=0), math.dist(*geometry.area_m) * geometry.samples_per_m + 1
    far = (np.median(np.abs(late - usual), axis=0) < by_place) & (np.abs(usual) > max(SHIFTS[-1], by_place))
    probe = Probe(any_room(unchecked(scenario, {"receiver.clock": "free"}), capture), capture)
    if not (far.any() or any(set(estimate.status) != {"absent"} for estimate in probe.run(4 * TRIED_SOUNDINGS))):
        return [finding("no-signal", "The responses hold nothing but noise at the site's delays.")]
    text = "{{}} is too far from the scenario's delays for a walk: add about {:.2g} to its delay_offset_s first."
    return [finding("delay-offset", text.format(usual[guide] / rate_hz), [guide]) for guide in np.flatnonzero(far)]
