"""What became of every frame and message."""

from collections import Counter
from dataclasses import dataclass, field

from rx_pipeline.errors import Rejected
from rx_pipeline.output.throttle import Throttle

UNNAMED = "collisions", "strangers"  # the kinds of burst that give no fix


@dataclass
class Counts:
    """Each frame of a stream ends in one of the first four."""

    solved: int = 0
    shed: int = 0
    lost: int = 0
    rejected: Counter[str] = field(default_factory=Counter)  # by reason
    unreadable: Counter[str] = field(default_factory=Counter)  # messages that name no frame, by reason
    unnamed: Counter[str] = field(default_factory=Counter)  # tags' bursts, by kind
    clipped: int = 0  # solved frames
    streams: int = 0
    _throttle: Throttle = field(default_factory=Throttle)

    def reject(self, seq: int, error: Rejected, unit: str = "frame") -> None:
        self.rejected[error.reason] += 1
        self._throttle.warn(error.reason, f"rejected {unit} {seq}: {error}")

    def discard(self, error: Rejected) -> None:
        self.unreadable[error.reason] += 1
        self._throttle.warn(error.reason, f"skipped a message: {error}")

    def solve(self, seq: int, clipped: int) -> None:
        self.solved += 1
        if clipped:
            self.clipped += 1
            self._throttle.warn("clipped", f"frame {seq} has {clipped} clipped values; lower the radio's gain")
