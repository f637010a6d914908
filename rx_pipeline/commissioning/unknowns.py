"""What a calibration can change in a scenario, as one vector of corrections."""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import null_space

from rx_pipeline.model import waveform
from rx_pipeline.model.band import Band, scenario_band
from rx_pipeline.model.geometry import Array, Geometry
from rx_pipeline.model.loading import unchecked
from rx_pipeline.model.scenario import Scenario

KNOTS = 11  # of a response's spline
# Priors, wide enough for a faulty site: samples, index, nepers and radians.
OFFSET_SD, INDEX_SD, RESPONSE_SD = 2.0, 0.15, 0.3
DB_PER_NEPER = 20 / np.log(10)


class Group(NamedTuple):
    """Corrections that are made together or not at all."""

    kind: str  # "offset", "index" or "response"
    guides: list[int]
    columns: Array  # (unknowns, its own), in units of the priors' deviations


class Unknowns:
    """The vector is (waveguides, each): an offset in samples, an index, and a response's coefficients."""

    OFFSET, INDEX, RESPONSE = 0, 1, slice(2, None)

    def __init__(self, scenario: Scenario) -> None:
        self.scenario, self.guides = scenario, len(scenario.waveguides)
        knots = np.linspace(-1, 1, max(3, min(KNOTS, waveform.occupied(scenario).sum() // 2)))
        # The gains take up a constant, and the offset a slope of the phase.
        self._level_knots, self._phase_knots = null_space([knots**0]), null_space([knots**0, knots])
        self.log_response = self.log_response_on(scenario_band(scenario))
        self.each = 2 + len(self.log_response)
        self.prior_sd = np.tile([OFFSET_SD, INDEX_SD, *[RESPONSE_SD] * len(self.log_response)], self.guides)
        geometry = Geometry(scenario)
        self.delay_slopes = np.zeros((len(geometry.guide_of), self.guides, self.each))  # of each antenna's delay
        for antenna, (guide, length_m) in enumerate(zip(geometry.guide_of, geometry.guide_length_m, strict=True)):
            self.delay_slopes[antenna, guide, [self.OFFSET, self.INDEX]] = 1, length_m * geometry.samples_per_m

    def log_response_on(self, band: Band) -> Array:
        """(coefficients, subcarriers): those of the level, and then those of the phase."""
        turns = band.offset_hz / self.scenario.radio.sample_rate_hz
        level, phase = (
            [waveform.curve_at(turns, values) for values in knots.T.tolist()]
            for knots in (self._level_knots, self._phase_knots)
        )
        return np.vstack([level, 1j * np.array(phase)])

    def groups(self) -> list[Group]:
        """Each waveguide's own, and an offset and an index that all share."""
        scaled = np.diag(self.prior_sd).reshape(-1, self.guides, self.each)
        everyone = list(range(self.guides))
        groups = [Group("response", [guide], scaled[:, guide, self.RESPONSE]) for guide in everyone]
        for kind, index in ("offset", self.OFFSET), ("index", self.INDEX):
            groups += [Group(kind, [guide], scaled[:, guide, index, None]) for guide in reversed(everyone)]
            if self.guides > 1:
                groups.append(Group(kind, everyone, scaled[..., index].sum(axis=1, keepdims=True)))
        return groups

    def changes(self, corrections: Array, images: Array) -> dict[str, Any]:
        """The scenario's new values by their dotted keys, for those that the corrections change."""
        changes: dict[str, Any] = {}
        rows = zip(self.scenario.waveguides, corrections.reshape(self.guides, -1), images, strict=True)
        for number, (guide, row, image) in enumerate(rows, 1):
            values: dict[str, Any] = {}
            if row[self.OFFSET] != 0:
                offset_s = guide.delay_offset_s + row[self.OFFSET] / self.scenario.radio.sample_rate_hz
                values["delay_offset_s"] = round(float(offset_s), 14)
            if row[self.INDEX] != 0:
                values["refractive_index"] = round(max(float(guide.refractive_index + row[self.INDEX]), 0.01), 6)
            if row[self.RESPONSE].any():
                level, phase = np.split(row[self.RESPONSE], [self._level_knots.shape[1]])
                values["response_db"] = _summed(guide.response_db, self._level_knots @ level * DB_PER_NEPER)
                values["response_deg"] = _summed(guide.response_deg, np.degrees(self._phase_knots @ phase))
            if image != 0:
                total = complex(*guide.iq_image) + image
                values["iq_image"] = np.round([total.real, total.imag], 6).clip(-0.5, 0.5).tolist()
            changes |= {f"waveguide.{number}.{key}": value for key, value in values.items()}
        return changes

    def corrected(self, corrections: Array, images: Array) -> Scenario:
        return unchecked(self.scenario, self.changes(corrections, images))


def _summed(present: tuple[float, ...], added: Array) -> list[float]:
    turns = np.linspace(-0.5, 0.5, max(len(present), len(added)))
    return list((waveform.curve_at(turns, present) + waveform.curve_at(turns, added.tolist())).round(3).tolist())
