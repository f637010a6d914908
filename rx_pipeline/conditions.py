"""Something wrong with a site or its radio, in words."""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple, Self, SupportsInt


class _Finding(NamedTuple):
    kind: str
    text: str  # what was seen, and what to do
    waveguides: list[int]  # numbered from 1


class Finding(_Finding):
    """Something wrong with the site or the radio. What follows are attributes, since programs unpack three items."""

    users: tuple[str, ...] = ()  # the ids, if it is their trouble alone
    began_s: float | None = None  # in the stream's time, if it was not there from the start

    def since(self, began_s: float | None, users: Iterable[str] = ()) -> Self:
        dated = self._replace()
        dated.began_s = float(began_s) if began_s is not None and math.isfinite(began_s) else None
        dated.users = tuple(users) or self.users
        return dated

    def described(self) -> str:
        when = "" if self.began_s is None else f" It was first seen {self.began_s:.2f} s into the stream."
        return self.text + when

    def body(self) -> dict[str, Any]:
        return self._asdict() | {"users": list(self.users), "began_s": self.began_s}


def finding(kind: str, text: str, guides: Iterable[SupportsInt] = ()) -> Finding:
    """`guides` count from 0, and their names take the place of "{}"."""
    *others, last = (numbers := [int(guide) + 1 for guide in guides]) or [0]
    name = f"waveguides {', '.join(map(str, others))} and {last}" if others else f"waveguide {last}"
    text = text.replace("{}", name) if numbers else text
    return Finding(kind, text[:1].upper() + text[1:], numbers)
