"""How many frames may wait to be solved."""

import logging
import math
from collections import deque

log = logging.getLogger(__name__)
OVERLOADED_AGE_S = 0.01
RECOVERY_S = 1.0  # without shedding, after which an overload is over


class Backlog:
    """A burst may take `most_age_s` to clear. Once frames are being shed, a long wait only makes all answers stale."""

    def __init__(self, most_frames: int, most_age_s: float) -> None:
        self._most_frames, self._most_age_s = most_frames, most_age_s
        self._arrivals = deque([(-math.inf, 0.0)])  # a time, and the frames that had arrived by then
        self._overloaded_s, self._logged = -math.inf, False

    def allowed(self, arrived: float, now_s: float) -> int:
        """How many of the newest frames are young enough, given how many have arrived in all."""
        if self._most_age_s == math.inf:
            return self._most_frames
        age_s, arrivals = self._most_age_s, self._arrivals
        if now_s - self._overloaded_s < RECOVERY_S:
            age_s = min(age_s, OVERLOADED_AGE_S)
        arrivals.append((now_s, arrived))
        while len(arrivals) > 1 and arrivals[1][0] < now_s - age_s:
            arrivals.popleft()
        return max(1, min(math.ceil(arrived - arrivals[0][1]), self._most_frames))

    def note_shedding(self, now_s: float) -> None:
        self._overloaded_s = now_s
        if not self._logged:
            self._logged = True
            log.warning(
                "frames come faster than they are solved, so the oldest are shed (stats counts them); lower the frame "
                "rate or free a core, or raise --max-backlog and --max-age if they only come in bursts"
            )
