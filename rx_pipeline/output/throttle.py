"""Warnings at a limited rate."""

import logging
import time
from collections import Counter

log = logging.getLogger(__name__)
QUIET_S = 10.0


class Throttle:
    def __init__(self) -> None:
        self._quiet_until_s: dict[str, float] = {}
        self._held: Counter[str] = Counter()

    def warn(self, reason: str, text: str) -> None:
        """Logs the text, unless one with the same reason was logged a moment ago."""
        if time.monotonic() < self._quiet_until_s.get(reason, 0):
            self._held[reason] += 1
            return
        self._quiet_until_s[reason] = time.monotonic() + QUIET_S
        held = self._held.pop(reason, 0)
        log.warning("%s%s", text, f" (and {held} more like it)" if held else "")
