"""What the author of a scenario probably meant."""

import difflib
import re
from collections.abc import Iterator
from typing import get_args

from rx_pipeline.model.scenario import Scenario, Table

LEAST_RADIO_HZ = 1e5  # a smaller carrier, sample rate or filter corner is taken for a slip of the unit
_OTHER_NAMES = {
    "radio.sample_rate_hz": r"(band_?width|bw|fs|samp_rate|rate)(_[kmg]?hz)?",
    "radio.carrier_hz": r"((cent(er|re)_)?freq(uency)?|fc)(_[kmg]?hz)?",
    "radio.subcarriers": r"n_?fft|fft_(size|len|length)",
    "radio.cyclic_prefix": r"cp(_len|_length)?|guard(_interval)?",
    "user.id": r"name|label",
}


def _dotted_keys(annotation: object, prefix: str = "") -> Iterator[str]:
    if isinstance(annotation, type) and issubclass(annotation, Table):
        for name, field in annotation.model_fields.items():
            yield (key := prefix + (field.alias or name))
            yield from _dotted_keys(field.annotation, key + ".")
    for inner in get_args(annotation):
        yield from _dotted_keys(inner, prefix)


def nearest_key(unknown: str) -> str:
    """The cure for a dotted key that does not exist. It names the table if that is another."""
    table, _, name = re.sub(r"\[\d+\]|\.\d+(?=\.)", "", unknown).rpartition(".")

    def likeness(key: str) -> tuple[float, float]:
        own_table, _, own_name = key.rpartition(".")
        other_name = (
            key in _OTHER_NAMES and re.fullmatch(_OTHER_NAMES[key], name) and (name != "name" or table == "user")
        )
        return 1.0 if other_name else _ratio(name, own_name) + 0.05 * (table == own_table), _ratio(table, own_table)

    best = max(_dotted_keys(Scenario), key=likeness)
    right_table, _, right_name = best.rpartition(".")
    if right_table == table:
        return f"did you mean {right_name}?"
    where = f"in [{right_table}]" if right_table else "at the top, before any table"
    return f"did you mean {best}? That belongs {where}"


def _ratio(one: str, other: str) -> float:
    return difflib.SequenceMatcher(None, one[:100], other).ratio()


def doubts(scenario: Scenario) -> Iterator[str]:
    """Values that are allowed, but more likely a slip."""
    radio, simulation = scenario.radio, scenario.simulation
    frequencies_hz = {"radio.carrier_hz": radio.carrier_hz, "radio.sample_rate_hz": radio.sample_rate_hz}
    for number, guide in enumerate(scenario.waveguides, 1):
        frequencies_hz[f"waveguide[{number}].fault.lowpass_hz"] = guide.fault.lowpass_hz or LEAST_RADIO_HZ
    for key, value in frequencies_hz.items():
        if value < LEAST_RADIO_HZ:
            yield f"{key}: {value:g} is in hertz; did you mean {value:g}e6 (MHz) or {value:g}e9 (GHz)?"
    if LEAST_RADIO_HZ <= radio.carrier_hz < radio.sample_rate_hz / 2:
        yield f"radio.carrier_hz: {radio.carrier_hz:g} Hz is under half the sample rate; did you mean GHz, not MHz?"
    if simulation.noise_dbm > max(simulation.tx_power_dbm, 0):
        yield f"simulation.noise_dbm: it is above the users' power; did you mean -{simulation.noise_dbm:g}?"
