"""Reads a scenario from a file or by its built-in name."""

import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from rx_pipeline.errors import BadInput
from rx_pipeline.model.checks import first_problem
from rx_pipeline.model.scenario import Receiving, Scenario, Table
from rx_pipeline.model.text import explain, lower_keys, read_text

BUILT_IN = {path.stem: path for path in sorted(Path(__file__).parent.with_name("scenarios").glob("*.toml"))}
MOST_BYTES = 2**20
_TABLES = *Table.__subclasses__(), *Receiving.__subclasses__()
_KEYS = {field.alias or name for table in _TABLES for name, field in table.model_fields.items()}


def load_scenario(source: str | Path) -> Scenario:
    """Reads and checks a TOML file or a built-in scenario. Raises `BadInput` with the file, key and cure."""
    path = scenario_path(source)
    return parse_scenario(read_text(path, MOST_BYTES), path)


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
        raise BadInput(f"{path}: not valid TOML: {error}") from None
    return _validate({"name": path.stem} | document, str(path))


def changed(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """A checked copy with dotted keys set. `waveguide.loss_per_m` sets all waveguides, `waveguide.2.…` the second."""
    return _validate(_with_changes(scenario, changes), scenario.name)


def unchecked(scenario: Scenario, changes: Mapping[str, Any]) -> Scenario:
    """The same, for trying out a site whose paths may outlast the prefix. It must keep the scenario's sizes."""
    return Scenario.model_validate(_with_changes(scenario, changes))


def _with_changes(scenario: Scenario, changes: Mapping[str, Any]) -> dict[str, Any]:
    document = scenario.model_dump(by_alias=True)
    for key, value in changes.items():
        *parents, last = key.lower().split(".")
        tables: list[Any] = [document]
        for parent in parents:
            if parent.isdecimal() and 0 < int(parent) <= len(tables):
                tables = [tables[int(parent) - 1]]
                continue
            children = [table.get(parent) for table in tables]
            tables = [t for child in children for t in (child if isinstance(child, list | tuple) else [child])]
            if not all(isinstance(table, dict) for table in tables):
                raise BadInput(f"{scenario.name}: {key}: there is no table {parent!r}")
        for table in tables:
            table[last] = value
    return document


def _validate(document: dict[str, Any], origin: str) -> Scenario:
    try:
        scenario = Scenario.model_validate(document)
    except ValidationError as error:
        raise BadInput(f"{origin}: {explain(error, _KEYS)}") from None
    if problem := first_problem(scenario):
        raise BadInput(f"{origin}: {problem}")
    return scenario
