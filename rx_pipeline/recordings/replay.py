"""A recording's frames, or a file's channel responses, through a receiver, with none dropped."""

import logging
from collections.abc import Callable, Iterator

from rx_pipeline.errors import BadInput, Rejected
from rx_pipeline.estimate import Estimate
from rx_pipeline.front.bursts.stream import BurstStream
from rx_pipeline.front.counts import Counts
from rx_pipeline.output.finding_log import FindingLog
from rx_pipeline.receiver import Receiver
from rx_pipeline.recordings.reader import Recording
from rx_pipeline.recordings.responses import Responses

log = logging.getLogger(__name__)
BLOCK_ROWS = 64
Result = tuple[int, int, Estimate | Rejected]  # after its frame's or its row's number, and its `t_ns`
Advance = Callable[[int], None]


def replay(recording: Recording | Responses, receiver: Receiver, advance: Advance) -> Iterator[Result]:
    """Calls `advance` with each block's length. Raises `BadInput` if nothing can be solved.

    A block is solved before its first result is yielded, which keeps the kernels in the caches.
    """
    counts, finding_log, anyone_heard = Counts(), FindingLog(), False
    if isinstance(recording, Responses):
        unit, blocks = "sounding", _responses(recording, receiver, advance)
    else:
        unit = "message" if receiver.scenario.has_bursts else "frame"
        blocks = _frames(recording, receiver, advance, counts)
    for block in filter(None, blocks):
        for seq, t_ns, result in block:
            if isinstance(result, Rejected):
                counts.reject(seq, result, unit)
            else:
                counts.solve(seq, result.clipped)
                anyone_heard = anyone_heard or set(result.status) != {"absent"}
            yield seq, t_ns, result
        finding_log.update(receiver.findings())
    if not counts.solved:
        raise BadInput(f"{recording.paths[0]}: every {unit} was rejected ({', '.join(counts.rejected)})")
    if not anyone_heard:
        log.warning("no user is heard in any %s; `rx-pipeline check` can say why", unit)
    troubles = {"lost": counts.lost, "rejected": counts.rejected.total(), "clipped": counts.clipped, **counts.unnamed}
    log.info("solved %d %ss%s", counts.solved, unit, "".join(f", {n} {name}" for name, n in troubles.items() if n))


def _frames(recording: Recording, receiver: Receiver, advance: Advance, counts: Counts) -> Iterator[list[Result]]:
    scenario = receiver.scenario
    framer = receiver.open_stream(counts, 1 / scenario.radio.frame_rate_hz)

    def solved() -> list[Result]:
        return [(each.seq, recording.time_ns(each.start), each.result) for each in iter(framer.next, None)]

    def needed_from() -> int:
        return framer.finder.position if isinstance(framer, BurstStream) and scenario.has_phones else 0

    for position, samples in recording.blocks(advance, needed_from):
        framer.queue.push(position, samples, 0)
        yield solved()
    framer.queue.finished = True
    yield solved()
    if isinstance(framer, BurstStream):
        if not counts.solved:
            raise BadInput(f"{recording.paths[0]}: {framer.finder.why_none()}")
        return
    if not (counts.solved or counts.rejected):
        short = f"no whole frame of {scenario.pilot_samples} samples in its {recording.samples}"
        why = framer.unlocked if framer.unlocked and recording.samples >= scenario.pilot_samples else short
        raise BadInput(f"{recording.paths[0]}: {why}")
    left = framer.queue.end - framer.next_start
    if counts.solved and left > receiver.frames.back.grouping.offset_range and not framer.unlocked:
        log.warning("the last frame is cut off after %d of %d samples, and left out", left, scenario.pilot_samples)


def _responses(file: Responses, receiver: Receiver, advance: Advance) -> Iterator[list[Result]]:
    def solve(row: int) -> Result:
        h, user = file.h[row], receiver.scenario.users[file.user[row]].id
        try:
            return row, 0, receiver.process_channel(h, file.frequency_hz, user, file.time_s[row], file.noise_var[row])
        except Rejected as error:
            return row, 0, error
        except BadInput as error:
            raise BadInput(f"{file.paths[0]}: {error}") from None

    for first in range(0, len(file.rows), BLOCK_ROWS):
        yield (block := [solve(row) for row in file.rows[first : first + BLOCK_ROWS].tolist()])
        advance(len(block))
