"""What may be wrong with a site's waveguides, as one vector of corrections, and which of them the evidence needs."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from rx_pipeline.model import waveform
from rx_pipeline.model.geometry import Array, Geometry
from rx_pipeline.model.loading import unchecked
from rx_pipeline.model.scenario import Scenario
from rx_pipeline.watch.equations import COUNT
from rx_pipeline.watch.evidence import SCATTER, TOLERATED_M, WEIGHT, Evidence
from rx_pipeline.watch.findings import HARMLESS
from rx_pipeline.watch.residuals import LEAKS

MOST_KNOTS, MOST_DEGREE, MOST_DEGREES = 65, 12, 96  # of a response; the last is for all waveguides together
# Priors, wide enough for a faulty site: samples, index, and nepers or radians.
OFFSET_SD, INDEX_SD, RESPONSE_SD = 2.0, 0.15, 0.3
BY_CHANCE = 1e-4  # that a correction is made which the site does not need
LEAST_RESPONSE = 1.0  # the chi-square for each observation that makes a response or a leak worth naming
DB_PER_NEPER = 20 / np.log(10)


class Group(NamedTuple):
    """Corrections that are made together or not at all."""

    kind: str  # "offset", "index", "response" or "leak"
    guides: list[int]
    columns: Array  # (unknowns, its own), in units of the priors' deviations


class Unknowns:
    """The vector is (waveguides, each): an offset in samples, an index, a response's coefficients, and leaks."""

    OFFSET, INDEX, RESPONSE, LEAK = 0, 1, slice(2, -LEAKS), slice(-LEAKS, None)

    def __init__(self, geometry: Geometry) -> None:
        """On the band that the evidence is gathered on."""
        self.geometry, self.scenario, band = geometry, geometry.scenario, geometry.band
        self.guides, radio = len(self.scenario.waveguides), self.scenario.radio
        knots = np.linspace(-0.5, 0.5, min(radio.subcarriers + 1, MOST_KNOTS) if radio.subcarriers else MOST_KNOTS)
        degree = max(min(MOST_DEGREE, band.occupied.sum() // 2, MOST_DEGREES // self.guides), 2)
        self.turns = band.offset_hz / radio.sample_rate_hz
        held = knots.clip(*self.turns[band.occupied][[0, -1]])  # level beyond the band
        smooth = np.polynomial.legendre.legvander(2 * held, degree).T
        edges = 3.0 * np.array([knots == knots[0], knots == knots[1], knots >= knots[-2]])  # aliasing is not smooth
        # The gains take up a constant, and the offset a slope of the phase.
        self._on_knots = np.vstack([smooth[1:], edges, 1j * smooth[2:], 1j * edges])
        self.log_response = np.array([np.interp(self.turns, knots, shape) for shape in self._on_knots])
        self.each = 2 + (extras := len(self.log_response) + LEAKS)
        self.prior_sd = np.tile([OFFSET_SD, INDEX_SD, *[RESPONSE_SD] * extras], self.guides)
        own = np.eye(self.guides * self.each).reshape(self.guides, self.each, -1)
        by_index = own[geometry.guide_of, self.INDEX] * geometry.guide_length_m[:, None] * geometry.samples_per_m
        by_offset = own[geometry.guide_of, self.OFFSET] * band.width_hz / radio.sample_rate_hz
        self.slopes = np.vstack([by_offset + by_index, *own[:, 2:]])  # of the evidence's errors

    def equations(self, evidence: Evidence) -> tuple[Array, Array]:
        """The score and the information. No survey is exact, so each delay has an error that no walk averages out."""
        geometry, antennas = self.geometry, len(self.geometry.guide_of)
        score, information = evidence.causes.score, evidence.causes.information
        floor_var = HARMLESS**2 * (evidence.causes.totals[COUNT] + 1e-9) / information.diagonal()[:antennas].clip(1e-9)
        floor_var += (geometry.survey_sd_m**2 + (TOLERATED_M / 4) ** 2) * geometry.samples_per_m**2
        follow = np.linalg.solve(information[:antennas, :antennas] + np.diag(1 / floor_var), information[:antennas])
        score, information = score - follow.T @ score[:antennas], information - information[:, :antennas] @ follow
        return self.slopes.T @ score, self.slopes.T @ information @ self.slopes

    def residual_m(self, evidence: Evidence) -> float:
        """The root mean square of what no pose accounts for in a path's length. NaN without any evidence."""
        (weight, scatter), sums = evidence.users[:, [WEIGHT, SCATTER]].sum(axis=0), evidence.delays
        variance = scatter / weight * sums.totals[COUNT] / sums.information.diagonal().mean() if weight else np.nan
        return float(np.sqrt(variance) / self.geometry.samples_per_m)

    def groups(self) -> list[Group]:
        """Each waveguide's own, an offset and an index that all share, and all leaks."""
        scaled, everyone = np.diag(self.prior_sd).reshape(-1, self.guides, self.each), list(range(self.guides))
        groups = [Group("response", [guide], scaled[:, guide, self.RESPONSE]) for guide in everyone]
        for kind, index in ("offset", self.OFFSET), ("index", self.INDEX):
            groups += [Group(kind, [guide], scaled[:, guide, index, None]) for guide in reversed(everyone)]
            groups += [Group(kind, everyone, scaled[..., index].sum(axis=1, keepdims=True))] * (self.guides > 1)
        return [*groups, Group("leak", everyone, scaled[..., self.LEAK].reshape(len(scaled), -1))]

    def changes(self, corrections: Array, images: Array) -> dict[str, Any]:
        """The scenario's new values by their dotted keys, for those that the corrections change."""
        changes, rows = dict[str, Any](), corrections.reshape(self.guides, -1)
        for number, (guide, row, image) in enumerate(zip(self.scenario.waveguides, rows, images, strict=True), 1):
            at = f"waveguide.{number}."
            if row[self.OFFSET] != 0:
                offset_s = guide.delay_offset_s + row[self.OFFSET] / self.scenario.radio.sample_rate_hz
                changes[at + "delay_offset_s"] = round(float(offset_s), 14)
            if row[self.INDEX] != 0:
                changes[at + "refractive_index"] = round(max(float(guide.refractive_index + row[self.INDEX]), 0.01), 6)
            if (added := row[self.RESPONSE] @ self._on_knots).any():
                changes[at + "response_db"] = _summed(guide.response_db, added.real * DB_PER_NEPER)
                changes[at + "response_deg"] = _summed(guide.response_deg, np.degrees(added.imag))
            if image != 0:
                total = np.add(guide.iq_image, (image.real, image.imag))
                changes[at + "iq_image"] = total.round(6).clip(-0.5, 0.5).tolist()
        return changes

    def corrected(self, corrections: Array, images: Array) -> Scenario:
        return unchecked(self.scenario, self.changes(corrections, images))


def _summed(present: tuple[float, ...], added: Array) -> list[float]:
    turns = np.linspace(-0.5, 0.5, max(len(present), len(added)))
    return list((waveform.curve_at(turns, present) + waveform.curve_at(turns, added.tolist())).round(3).tolist())


def choose(groups: list[Group], score: Array, information: Array, evidence: Evidence) -> tuple[list[Group], Array]:
    """Adds, drops or exchanges one group at a time, while that explains more than it costs. Returns their best fit."""

    def fit(indices: frozenset[int]) -> Array:
        columns = np.hstack([np.zeros((len(score), 0)), *(groups[index].columns for index in indices)])
        precision = columns.T @ information @ columns + np.eye(columns.shape[1])
        return np.asarray(columns @ np.linalg.solve(precision, columns.T @ score))

    @cache
    def worth(indices: frozenset[int]) -> float:
        sizes = np.array([groups[index].columns.shape[1] for index in indices], int)
        price = np.sum(chdtri(sizes, BY_CHANCE) + LEAST_RESPONSE * evidence.causes.totals[COUNT] * (sizes > 1))
        return float(score @ fit(indices) - price)

    chosen, everything = frozenset[int](), range(len(groups))
    while True:
        moves = [chosen ^ {index} for index in everything]
        moves += [chosen ^ {old, new} for old in chosen for new in everything if new not in chosen]
        if worth(best := max(moves, key=worth)) <= worth(chosen) + 1e-6:
            return [groups[index] for index in chosen], fit(chosen)
        chosen = best
