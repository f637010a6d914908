"""Says when the source falls silent, why, and when it is back."""

import logging
from time import monotonic

from rx_pipeline.wire.messages import Format
from rx_pipeline.wire.sockets import Inlet

log = logging.getLogger(__name__)
SILENCE_S = 2.0


class SourceLog:
    def __init__(self, inlet: Inlet, wire_format: Format) -> None:
        self._inlet, self._wire_format = inlet, wire_format
        self._why: str | None = None
        self._unconnected_s, self._was_connected = monotonic(), False

    def update(self, now_s: float, *, heard: bool, silent: bool) -> None:
        inlet = self._inlet
        self._was_connected |= inlet.connected or heard
        if not inlet.connected:
            self._unconnected_s = now_s
        elif silent and now_s - self._unconnected_s < SILENCE_S:
            return  # a source that has just started gets time to begin
        if (why := inlet.why_silent(self._wire_format) if silent else None) == self._why:
            return
        self._why = why
        if not why:
            log.info("the source at %s is sending", inlet.endpoint)
        elif self._was_connected:
            log.warning("the source at %s is silent: %s", inlet.endpoint, why)
        else:  # the two may start in any order
            log.info("waiting for a source at %s", inlet.endpoint)
