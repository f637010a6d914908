"""What the users' clocks have in common, and which of them are out of range."""

from rx_pipeline.jit.compile import inline, kernel
from rx_pipeline.jit.struct import Struct
from rx_pipeline.stages.frame import ABSENT, CLOCK, OK, Frame
from rx_pipeline.stages.locate.verdict import widen
from rx_pipeline.stages.setup import HEIGHT, POSE_SIZE, TIME, X, Y

DISAGREEMENT = 25.0  # squared deviations


class ClockLimit(Struct):
    frequency: float  # radians a sample


@kernel
def share_clock(frame: Frame) -> None:
    """Conditions each good fix on all users having one time offset. A fix that disagrees is flagged instead."""
    fixes = frame.fixes
    for _ in range(len(fixes.status)):
        offset, precision = _common_offset(frame)
        furthest, largest = 0, 0.0
        for user in range(len(fixes.status)):
            if fixes.status[user] == OK:
                squared = (fixes.pose[user, TIME] - offset) ** 2 / (fixes.cov[user, TIME, TIME] - 0.999 / precision)
                if squared > largest:
                    furthest, largest = user, squared
        if not largest > DISAGREEMENT:
            break
        fixes.status[furthest] = CLOCK
        widen(frame, furthest, largest)
    for user in range(len(fixes.status)):
        if fixes.status[user] == OK:
            pose, cov = fixes.pose[user], fixes.cov[user]
            scale = 1 / cov[TIME, TIME]
            follow = cov[X, TIME] * scale, cov[Y, TIME] * scale, 1.0, cov[HEIGHT, TIME] * scale
            shift, removed = offset - pose[TIME], cov[TIME, TIME] - 1 / precision
            for row in range(POSE_SIZE):
                pose[row] += follow[row] * shift
                for column in range(POSE_SIZE):
                    cov[row, column] -= follow[row] * follow[column] * removed


@inline
def _common_offset(frame: Frame) -> tuple[float, float]:
    """The weighted mean of the good fixes' time offsets, and its precision."""
    fixes, summed, precision = frame.fixes, 0.0, 1e-30
    for user in range(len(fixes.status)):
        if fixes.status[user] == OK:
            summed += fixes.pose[user, TIME] / fixes.cov[user, TIME, TIME]
            precision += 1 / fixes.cov[user, TIME, TIME]
    return summed / precision, precision


@kernel
def flag_clocks(frame: Frame, limit: ClockLimit) -> None:
    """Beyond these ranges symbols overlap, or one user's pilots begin to look like another's."""
    fixes = frame.fixes
    for user in range(len(fixes.status)):
        excess = abs(fixes.pose[user, TIME]) - frame.setup.offset_range
        late = excess > 0 and excess**2 > 9 * fixes.cov[user, TIME, TIME]
        if fixes.status[user] != ABSENT and (late or abs(frame.frequency[user]) > limit.frequency):
            fixes.status[user] = CLOCK
