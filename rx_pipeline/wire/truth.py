"""A simulator's true positions, matched to frames. For displays only: the receiver never reads them."""

import math
from collections import deque

from rx_pipeline.errors import Rejected
from rx_pipeline.wire.messages import Part
from rx_pipeline.wire.parsing import MALFORMED, Positions, read_message
from rx_pipeline.wire.sockets import Inlet

MOST_KEPT = 4096


class Truth:
    """Keeps recent messages packed, since only a few of them are ever looked at."""

    def __init__(self, inlet: Inlet) -> None:
        self._inlet, self._recent = inlet, deque[list[Part]](maxlen=MOST_KEPT)

    def drain(self) -> None:
        for _ in range(MOST_KEPT):
            if not self._inlet.has_message():
                break
            self._recent.append(self._inlet.receive())
        self._inlet.mend()

    def positions_m(self, frame: Positions) -> dict[str, tuple[float, float]]:
        """By the time stamp where there is one: a searched stream's frames have the receiver's own `seq`."""
        for parts in reversed(self._recent):
            try:
                if not (body := read_message(parts, b"truth")) or body["stream"] != frame.stream:
                    break
                key, wanted = ("t_ns", frame.t_ns) if "t_ns" in body else ("seq", frame.seq)
                if body[key] < wanted:
                    break
                if body[key] == wanted:
                    sending = [user for user in body["users"] if user["x_m"] is not None]
                    return {user["id"]: (float(user["x_m"]), float(user["y_m"])) for user in sending}
            except (Rejected, *MALFORMED):
                continue
        return {}

    def errors_m(self, frame: Positions) -> dict[str, float]:
        true_m = self.positions_m(frame)
        return {
            fix.id: math.dist((fix.x_m, fix.y_m), true_m[fix.id])
            for fix in frame.users
            if fix.id in true_m and fix.x_m is not None and fix.y_m is not None
        }
