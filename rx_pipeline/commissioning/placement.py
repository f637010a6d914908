"""Slides the antennas along their waveguides to where the bound is least.

The bound is speckled, since it depends on the carrier phases where paths overlap, so it has no useful gradient.
Instead each antenna in turn tries other places: at first anywhere, and then ever nearer to its own.
An antenna on a cable keeps its `along_m`, and goes only where that reaches.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from rx_pipeline.commissioning.planning import CELLS, LEAST_PREFIX_MARGIN, bounds_m, twin_share
from rx_pipeline.errors import BadInput
from rx_pipeline.model.checks import first_problem
from rx_pipeline.model.geometry import LIGHT_M_S, Array, Geometry
from rx_pipeline.model.loading import unchecked
from rx_pipeline.model.scenario import Scenario, Waveguide

QUANTILE = 0.9
SEARCH_CELLS = 24  # along each axis; the starts' results are compared on the plan's finer map
SPANS = 1.0, 1.0, 0.25, 0.08  # of a rail, within which an antenna tries places in each round
TRIES = 9
STARTS = 3
LEAST_SPACING_M = 0.05  # room for a clamp
TWIN_COST, TWIN_SHARE_COST = 0.5, 5.0  # in the logarithm of the bound: for any twin places, and for their share


class Rails(NamedTuple):
    """Antenna n is at `origin_m[n] + travel_m[n] * direction[n]`."""

    origin_m: Array
    direction: Array
    reach_m: Array  # (antennas, 2): the least and the most travel
    travel_m: Array  # as described


def steps(scenario: Scenario) -> int:
    """How often `optimise` calls `advance`."""
    return STARTS * len(SPANS) * len(Geometry(scenario).antenna_m)


def optimise(scenario: Scenario, advance: Callable[[int], None]) -> dict[str, Any]:
    """The changes to the scenario. There are none if no better layout is found."""
    search = _Search(scenario)
    ends = [search.descend(start_m, advance) for start_m in search.starts()]
    costs = [search.cost(travel_m, CELLS) for travel_m in ends]
    if min(costs) >= _cost(Geometry(scenario), CELLS):
        return {}
    return search.changes(ends[int(np.argmin(costs))])


def _rails(guide: Waveguide, geometry: Geometry) -> Rails:
    """The line runs through the antennas, or from the sink to a single one. Travel counts from the sink."""
    antenna_m, sink_m = np.array(guide.antennas_m), np.array(guide.sink_m)
    points_m = antenna_m if np.ptp(antenna_m, axis=0).any() else np.array([sink_m, antenna_m[0]])
    _, spread_m, (direction, *_) = np.linalg.svd(points_m - points_m.mean(axis=0))
    direction = direction * math.copysign(1, (antenna_m.mean(axis=0) - sink_m) @ direction)
    travel_m, level = (antenna_m - sink_m) @ direction, direction[:2] @ direction[:2]
    reach_m = np.column_stack([travel_m, travel_m])
    if spread_m[0] > 0 and level > 0.5:  # else there is no line, or it is more a mast than a rail
        corners_m = np.array([[x, y] for x in geometry.area_m[:, 0] for y in geometry.area_m[:, 1]])
        beside_m = (corners_m - sink_m[:2]) @ direction[:2] / level
        least_m = max(beside_m.min(), 0 if travel_m.min() >= 0 else -math.inf)  # a guide may end at its sink
        if least_m + LEAST_SPACING_M * len(antenna_m) < beside_m.max():
            reach_m[:] = least_m, beside_m.max()
    return Rails(antenna_m - travel_m[:, None] * direction, np.tile(direction, (len(antenna_m), 1)), reach_m, travel_m)


def _cost(geometry: Geometry, cells: int, to_beat: float = math.inf) -> float:
    cost = math.log(np.quantile(bounds_m(geometry, geometry.grid_m((cells, cells)).reshape(-1, 2)), QUANTILE))
    if cost < to_beat and (share := twin_share(geometry)):
        cost += TWIN_COST + TWIN_SHARE_COST * share
    return cost


class _Search:
    def __init__(self, scenario: Scenario) -> None:
        self._scenario, geometry = scenario, Geometry(scenario)
        self._guides = geometry.antennas_by_guide()
        each = [_rails(guide, geometry) for guide in scenario.waveguides]
        self._rails = Rails(*map(np.concatenate, zip(*each, strict=True)))
        if not np.ptp(self._rails.reach_m, axis=1).any():
            raise BadInput(f"{scenario.name}: no waveguide runs along the area, so no antenna can slide")
        self._spacing_m = max(LEAST_SPACING_M, LIGHT_M_S / scenario.radio.carrier_hz / 2)  # nearer ones couple
        prefix, longest = scenario.radio.cyclic_prefix or math.inf, geometry.delay_range_samples()[1]
        needs_margin = scenario.fits_time_offset or scenario.receiver.echoes
        self._longest = max(longest, prefix - LEAST_PREFIX_MARGIN) if needs_margin else prefix

    def starts(self) -> list[Array]:
        """As described, and spread evenly over all of each rail and over its nearer half."""
        (least_m, most_m), counts = self._rails.reach_m.T, [guide.stop - guide.start for guide in self._guides]
        even = np.concatenate([(np.arange(count) + 0.5) / count for count in counts])
        spread_m = [least_m + share * even * (most_m - least_m) for share in (1, 0.5)]
        return [self._rails.travel_m.clip(least_m, most_m), *spread_m]

    def descend(self, travel_m: Array, advance: Callable[[int], None]) -> Array:
        best = self.cost(travel_m, SEARCH_CELLS)
        for span in SPANS:
            for antenna, (least_m, most_m) in enumerate(self._rails.reach_m):
                here_m, width_m = travel_m[antenna], span * (most_m - least_m)
                first_m = np.clip(here_m - width_m / 2, least_m, most_m - width_m)
                for place_m in np.unique(np.linspace(first_m, first_m + width_m, TRIES)):
                    trial_m = travel_m.copy()
                    trial_m[antenna] = np.clip(place_m.round(2), least_m, most_m)
                    if (cost := self.cost(trial_m, SEARCH_CELLS, best)) < best:
                        best, travel_m = cost, trial_m
                advance(1)
        return travel_m

    def cost(self, travel_m: Array, cells: int, to_beat: float = math.inf) -> float:
        """Infinite for a layout that is not allowed."""
        if any(np.diff(np.sort(travel_m[guide])).min(initial=math.inf) < self._spacing_m for guide in self._guides):
            return math.inf
        geometry = Geometry(unchecked(self._scenario, self.changes(travel_m)))
        if geometry.delay_range_samples()[1] > self._longest or first_problem(geometry.scenario):
            return math.inf
        return _cost(geometry, cells, to_beat)

    def changes(self, travel_m: Array) -> dict[str, Any]:
        """A waveguide's antennas keep their order along it."""
        rails, changes = self._rails, {}
        for number, guide in enumerate(self._guides, 1):
            ordered_m = np.sort(travel_m[guide])[rails.travel_m[guide].argsort().argsort()]
            antenna_m = rails.origin_m[guide] + ordered_m[:, None] * rails.direction[guide]
            changes[f"waveguide.{number}.antennas_m"] = (antenna_m.round(4) + 0.0).tolist()  # no negative zero
        return changes
