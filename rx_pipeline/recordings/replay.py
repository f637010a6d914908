"""A recording's frames through a receiver, with none dropped."""

import logging
from collections.abc import Callable, Iterator

from rx_pipeline.errors import BadInput, Rejected
from rx_pipeline.framing.counts import Counts
from rx_pipeline.framing.cutter import Cutter, Outcome
from rx_pipeline.framing.synchroniser import Synchroniser
from rx_pipeline.output.finding_log import FindingLog
from rx_pipeline.receiver import Receiver
from rx_pipeline.recordings.reader import Recording

log = logging.getLogger(__name__)


def replay(
    recording: Recording,
    receiver: Receiver,
    advance: Callable[[int], None],
    *,
    log_findings: bool = True,
    ahead: bool = False,
) -> Iterator[Outcome]:
    """Calls `advance` with each block's sample count. Raises `BadInput` if no frame can be solved.

    With `ahead`, a block is solved before its first frame is yielded. That keeps the kernels in the caches,
    but the receiver has then moved on.
    """
    scenario, counts, finding_log = receiver.scenario, Counts(), FindingLog()
    framer: Cutter | Synchroniser
    if scenario.receiver.framing == "search":
        framer = Synchroniser(receiver, counts)
    else:
        framer = Cutter(receiver, counts, 1 / scenario.radio.frame_rate_hz)

    anyone_heard = False

    def outcomes() -> Iterator[Outcome]:
        nonlocal anyone_heard
        while outcome := framer.next():
            if isinstance(outcome.result, Rejected):
                counts.reject(outcome.seq, outcome.result)
            else:
                counts.solve(outcome.seq, outcome.result.clipped)
                anyone_heard = anyone_heard or set(outcome.result.status) != {"absent"}
            yield outcome

    for position, samples in recording.blocks():
        framer.queue.push(position, samples, 0)
        yield from list(outcomes()) if ahead else outcomes()
        advance(samples.shape[1])
        if log_findings:
            finding_log.update(receiver.findings())
    framer.queue.finished = True
    yield from outcomes()

    if not counts.solved:
        why = f"every frame was rejected ({', '.join(counts.rejected)})" if counts.rejected else framer.unlocked
        if recording.samples < scenario.pilot_samples or not why:
            why = f"no whole frame of {scenario.pilot_samples} samples in its {recording.samples}"
        raise BadInput(f"{recording.paths[0]}: {why}")
    if not anyone_heard:
        log.warning("no user is heard in any frame; `rx-pipeline check` can say why")
    left = framer.queue.end - framer.next_start
    if left > receiver.offset_range and not framer.unlocked:
        log.warning("the last frame is cut off after %d of %d samples, and left out", left, scenario.pilot_samples)
    troubles = {"lost": counts.lost, "rejected": counts.rejected.total(), "clipped": counts.clipped}
    log.info("solved %d frames%s", counts.solved, "".join(f", {n} {name}" for name, n in troubles.items() if n))
