"""The frequencies that responses were measured at, and the checks of one response."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from rx_pipeline.errors import BadInput, Rejected
from rx_pipeline.model.band import Array, Band
from rx_pipeline.model.checks import band_problem
from rx_pipeline.model.geometry import Geometry
from rx_pipeline.model.grouping import LEAST_KEPT, Grouping
from rx_pipeline.model.scenario import Scenario

MOST_POINTS = 2**16  # gaps included
UNEVEN = 0.05  # of a step: single precision rounds a frequency by less
MOST_OFFSET_RANGE = 32  # samples
UNITS = {"kHz": 1e3, "MHz": 1e6, "GHz": 1e9}


class Sweep(NamedTuple):
    frequency_hz: Array  # as given
    measured: Array  # which of those have values
    place: Array  # of each of these in the even band, `grouping.fine`
    grouping: Grouping


def as_frequencies(frequency_hz: ArrayLike) -> Array:
    values = np.squeeze(as_numbers(frequency_hz, "frequency_hz"))
    if values.ndim != 1 or values.size == 0 or not np.isfinite(values).all():
        raise BadInput("frequency_hz must be one list of finite frequencies")
    return values


def as_numbers(values: ArrayLike, name: str) -> Array:
    try:
        return np.asarray(values).astype(float, casting="same_kind")
    except (TypeError, ValueError):
        raise BadInput(f"{name} must hold real numbers") from None


def as_response(h: ArrayLike, guides: int, points: int) -> Array:
    """(waveguides, frequencies), whichever way round it came."""
    try:
        h = np.atleast_2d(h)
    except ValueError:
        raise Rejected("shape", "the waveguides' responses differ in length") from None
    if h.shape not in [(guides, points), (points, guides)]:
        raise Rejected("shape", f"h has the shape {h.shape}; there are {guides} waveguides and {points} frequencies")
    if h.dtype.kind != "c":
        raise Rejected("dtype", f"h must be complex, not {h.dtype}: the delays are in its phase")
    h = np.asarray(h if len(h) == guides else h.T, complex)
    if np.isnan(h).all():
        raise Rejected("not-finite", "nothing was measured: h is all NaN")
    if np.isinf(h).any():
        raise Rejected("not-finite", "h holds infinity; use NaN where nothing was measured")
    if (peak := np.nanmax(np.abs(h))) > 1e30:
        raise Rejected("too-large", "h exceeds 1e30; scale it down")
    if peak < 1e-30:
        raise Rejected("all-zero", "h is all zero")
    return h


def sweep_for(scenario: Scenario, frequency_hz: Array, h: Array, last: Sweep | None) -> Sweep:
    """The `last` one, unless the frequencies are others, or this response has values at notably more of them."""
    measured = np.asarray(np.isfinite(h).any(axis=0))
    if last and np.array_equal(frequency_hz, last.frequency_hz):
        if np.sum(measured & ~last.measured) <= (1 - LEAST_KEPT) * last.measured.sum():
            return last
        measured |= last.measured
    return make_sweep(scenario, frequency_hz, measured)


def make_sweep(scenario: Scenario, frequency_hz: Array, measured: Array, most_size: float = math.inf) -> Sweep:
    numbers, lowest_hz, step_hz = _even_grid(frequency_hz, scenario.radio.carrier_hz)
    first = numbers[measured].min()
    stride = max(np.gcd.reduce(numbers[measured] - first), 1)  # only every so many may have values
    place, offset_hz = (numbers[measured] - first) // stride, lowest_hz + first * step_hz - scenario.radio.carrier_hz
    occupied = np.bincount(place) > 0
    geometry = Geometry(scenario, Band(offset_hz / (stride * step_hz), stride * step_hz * len(occupied), occupied))
    if problem := band_problem(geometry):
        raise (BadInput(f"frequency_hz: {problem}") if measured.all() else Rejected("shape", f"h: {problem}"))
    # A response is aligned by where its power lies, which errs by no more than the direct paths spread.
    spread = math.ceil(np.ptp(geometry.delay_range_samples()))
    offset_range = min(spread, MOST_OFFSET_RANGE) * scenario.fits_time_offset
    shown_hz = frequency_hz - scenario.radio.carrier_hz
    return Sweep(frequency_hz, measured, place, Grouping(geometry, offset_range, shown_hz, most_size))


def _even_grid(frequency_hz: Array, carrier_hz: float) -> tuple[Array, float, float]:
    """Each frequency's number in an even grid, and that grid's start and step."""
    order = np.argsort(frequency_hz)
    ascending_hz = frequency_hz[order]
    _check_unit(ascending_hz[0], ascending_hz[-1], carrier_hz)
    if not (steps_hz := np.diff(ascending_hz)).all():
        raise BadInput(f"frequency_hz: {ascending_hz[np.argmin(steps_hz)]:.12g} Hz is listed twice")
    counts = np.append(0, np.rint(steps_hz / steps_hz[steps_hz < 1.5 * steps_hz.min()].mean()).cumsum())
    step_hz, lowest_hz = np.polyfit(counts, ascending_hz - ascending_hz[0], 1) + np.array([0, ascending_hz[0]])
    if np.abs(lowest_hz + counts * step_hz - ascending_hz).max() > UNEVEN * step_hz:
        raise BadInput("frequency_hz: the frequencies are not evenly spaced; gaps must be whole numbers of steps")
    if counts[-1] >= MOST_POINTS:
        raise BadInput(f"frequency_hz: the band has {counts[-1] + 1:.0f} steps, and the limit is {MOST_POINTS}")
    return counts.astype(int)[np.argsort(order)], lowest_hz, step_hz


def _check_unit(lowest_hz: float, highest_hz: float, carrier_hz: float) -> None:
    def is_near(least_hz: float, most_hz: float) -> bool:
        reach_hz = np.clip(most_hz - least_hz, carrier_hz / 10, carrier_hz)
        return least_hz > 0 and abs((least_hz + most_hz) / 2 - carrier_hz) < reach_hz

    if is_near(lowest_hz, highest_hz):
        return
    cure = "give absolute frequencies in hertz, or correct the scenario"
    if is_near(carrier_hz + lowest_hz, carrier_hz + highest_hz):
        cure = "they seem to be at baseband: add the carrier to them"
    for unit, factor in UNITS.items():
        if is_near(factor * lowest_hz, factor * highest_hz):
            cure = f"they seem to be in {unit}: multiply them by {factor:g}"
    raise BadInput(
        f"frequency_hz: {lowest_hz:g} to {highest_hz:g} Hz is far from radio.carrier_hz, {carrier_hz:g}; {cure}"
    )
