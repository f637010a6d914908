"""Reads small text files as people save them, and words what is wrong with their contents."""

import codecs
import unicodedata
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from rx_pipeline.errors import BadInput, printable

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_PLAIN = {"Zs": "a plain space", "Cf": "", "Pd": "a plain -", "Pi": 'a plain "', "Pf": 'a plain "'}  # by category


def read_text(path: Path, most_bytes: int) -> str:
    try:
        with path.open("rb") as file:
            return decode_text(file.read(most_bytes + 1), most_bytes, str(path))
    except OSError as error:
        raise BadInput(f"{path}: {error.strerror}") from None


def decode_text(data: bytes, most_bytes: int, origin: str) -> str:
    """UTF-8, -16 or -32 with any line endings. A code page is refused: nothing says which one it is."""
    if len(data) > most_bytes:
        raise BadInput(f"{origin}: larger than the limit of {most_bytes >> 20} MB; is it the right file?")
    unmarked = "utf-16-be" if data[:1] == b"\0" else "utf-16-le" if data[1:2] == b"\0" else "utf-8"
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), unmarked)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise BadInput(f"{origin}: line {line} is not {encoding.upper()} text; save the file as UTF-8") from None
    return text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")


def lower_keys(value: Any) -> Any:
    """The parsed document with every key trimmed and in lower case."""
    if isinstance(value, list):
        return [lower_keys(item) for item in value]
    return lower_pairs([(k, lower_keys(v)) for k, v in value.items()]) if isinstance(value, dict) else value


def lower_pairs(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in pairs:
        if table.setdefault(key.strip().lower(), value) is not value:
            raise ValueError(f"the key {key!r} appears twice; remove one")
    return table


def explain(error: ValidationError, cure_unknown: Callable[[str], str] = lambda key: "remove it") -> str:
    """One line for the most telling problem: a misspelt key explains a missing one."""
    problem = min(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
    key = "".join(f"[{part + 1}]" if isinstance(part, int) else f".{part}" for part in problem["loc"]).lstrip(".")
    if problem["type"] == "extra_forbidden":
        return f"{printable(key)}: unknown key; {cure_unknown(key)}"
    if problem["type"] == "missing":
        return f"{key}: missing; add it"
    wanted = problem["msg"].removeprefix("Value error, ").removeprefix("Input ")
    return f"{key or 'the file'}: {wanted[0].lower()}{wanted[1:]} (found {problem['input']!r:.60})"


def stray_character(text: str, line: int, column: int) -> str | None:
    """Names what a web page or a word processor has put where a parser stopped, or just after. Both count from 1."""
    rest = "".join(text.split("\n")[line - 1 : line])[column - 1 :].partition("#")[0]
    for place, letter in enumerate(rest, column):
        if not letter.isascii() and not letter.isalnum():
            name, plain = unicodedata.name(letter, "character").lower(), _PLAIN.get(unicodedata.category(letter))
            cure = "delete it" if plain == "" else f"type {plain or 'it in ASCII'} instead"
            return f"line {line}, column {place} has U+{ord(letter):04X} ({name}); {cure}"
        if letter in "\"'":
            break  # within quotes anything goes
    return None
