"""Reads a scenario from a file or by its built-in name."""

import copy
import logging
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from rx_pipeline.errors import BadInput
from rx_pipeline.model.checks import first_problem
from rx_pipeline.model.hints import doubts, nearest_key
from rx_pipeline.model.scenario import FRAME_KEYS, Scenario
from rx_pipeline.model.text import explain, lower_keys, read_text, stray_character

log = logging.getLogger(__name__)
BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parent.with_name("scenarios").glob("*.toml"))}
MOST_BYTES = 2**20


def load_scenario(source: Scenario | str | Path, changes: Mapping[str, Any] | None = None) -> Scenario:
    """Reads and checks a TOML file or a built-in scenario. Raises `BadInput` with the file, key and cure.

    `changes` sets dotted keys in a copy, and is checked like a file: `radio.subcarriers` is one key,
    `waveguide.loss_per_m` is that of all waveguides, and `waveguide.2.loss_per_m` that of the second.
    """
    if not isinstance(source, Scenario):
        source, _ = read_scenario(source)
    return _validate(as_document(source, changes), source.name, set(doubts(source))) if changes else source


def read_scenario(source: str | Path) -> tuple[Scenario, str]:
    """With its text."""
    text = read_text(path := scenario_path(source), MOST_BYTES)
    return parse_scenario(text, path), text


def scenario_path(source: str | Path) -> Path:
    path = Path(source)
    try:
        if str(source) in BUILT_IN and not path.is_file():
            return BUILT_IN[str(source)]
        if path.exists():
            return path
    except OSError as error:
        raise BadInput(f"{source}: {error.strerror}") from None
    raise BadInput(f"{source}: no such file; the built-in scenarios are {', '.join(BUILT_IN)}")


def parse_scenario(text: str, path: Path) -> Scenario:
    try:
        document = lower_keys(tomllib.loads(text))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+), column (\d+)", str(error))
        stray = place and stray_character(text, *map(int, place.groups()))
        raise BadInput(f"{path}: not valid TOML: {stray or error}") from None
    return _validate({"name": path.stem} | document, str(path), set())


def unchecked(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """A changed copy for trying out a site whose paths may outlast the prefix. It must keep the scenario's sizes."""
    return Scenario.model_validate(as_document(scenario, changes))


def as_document(scenario: Scenario, changes: Mapping[str, Any]) -> dict[str, Any]:
    document = scenario.model_dump(by_alias=True, exclude_none=not changes)
    for table, name in (key.split(".") for key in FRAME_KEYS):
        if not document[table][name]:
            del document[table][name]
    for key, value in changes.items():
        *parents, last = key.strip().lower().split(".")
        tables: list[Any] = [document]
        for parent in parents:
            if parent.isdecimal():
                if not 0 < int(parent) <= len(tables):
                    raise BadInput(f"{scenario.name}: {key}: the tables are numbered 1 to {len(tables)}")
                tables = [tables[int(parent) - 1]]
                continue
            children = [table.get(parent, ()) for table in tables]
            tables = [t for child in children for t in (child if isinstance(child, list | tuple) else [child])]
            if not tables or not all(isinstance(table, dict) for table in tables):
                cure = "set all its keys at once, as a dictionary" if tables == [None] else nearest_key(key.lower())
                raise BadInput(f"{scenario.name}: {key}: there is no table {parent!r}; {cure}")
        for table in tables:
            table[last] = value.tolist() if isinstance(value, np.ndarray | np.generic) else copy.deepcopy(value)
    return document


def _validate(document: dict[str, Any], origin: str, known_doubts: set[str]) -> Scenario:
    try:
        scenario = Scenario.model_validate(document)
    except ValidationError as error:
        raise BadInput(f"{origin}: {explain(error, nearest_key)}") from None
    for doubt in doubts(scenario):  # first, since one may be the cause of a problem
        if doubt not in known_doubts:
            log.warning("%s: %s", origin, doubt)
    if problem := first_problem(scenario):
        raise BadInput(f"{origin}: {problem}")
    return scenario
