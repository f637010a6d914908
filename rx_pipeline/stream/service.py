"""The receiver's loop: receive, solve, publish, and now and then report."""

import gc
import logging
import math
import resource
import sys
from threading import Event
from time import monotonic, perf_counter_ns

from rx_pipeline.counts import Counts
from rx_pipeline.errors import Rejected
from rx_pipeline.receiver import Receiver
from rx_pipeline.stream.feeds import Format, Solved, make_feed
from rx_pipeline.stream.messages import MOST_BYTES, Body, csi_body, layout_body, pos_body
from rx_pipeline.stream.sockets import Inlet, Outlet
from rx_pipeline.stream.timing import StageTimes

log = logging.getLogger(__name__)
CHORES_S, REPORT_S, SILENCE_S = 0.002, 1.0, 2.0
MOST_READ_AT_ONCE = 4096  # messages; even a flood leaves time to solve and to report


class Service:
    def __init__(
        self, receiver: Receiver, inlet: Inlet, outlet: Outlet, wire_format: Format, backlog: int
    ) -> None:
        self.scenario, self._inlet, self._outlet = receiver.scenario, inlet, outlet
        self.counts = Counts()
        self.feed = make_feed(receiver, self.counts, backlog, wire_format)
        searching = self.scenario.receiver.framing == "search"
        self.times = StageTimes(["decode", "publish", *receiver.stages, *["framing"] * searching])
        self.solved_s = -math.inf  # when a frame last was
        self._heard_s = self._reported_s = monotonic()
        self._reported_solved = self._decode_ns = self._publish_ns = 0
        self._silent = False

    def run(self, stop: Event) -> None:
        gc.collect()
        gc.freeze()  # or each full collection walks through numba's objects, for tens of milliseconds
        inlet, feed, chores_s, idle = self._inlet, self.feed, 0.0, True
        while not stop.is_set():
            if idle:
                self._read()
            # A frame that finds the receiver idle is solved before anything else is looked at.
            if monotonic() > chores_s and self._outlet.read_subscriptions():
                self._outlet.send(b"layout", layout_body(self.scenario))
            solved = feed.next()
            if solved:
                self._publish(solved)
            idle = solved is None
            for _ in range(MOST_READ_AT_ONCE):
                if not inlet.has_message():
                    break
                idle = False
                self._read()
            if (now_s := monotonic()) > chores_s:
                chores_s = now_s + CHORES_S
                self._do_chores(now_s)

    def _read(self) -> None:
        if parts := self._inlet.receive():
            start_ns, self._heard_s = perf_counter_ns(), monotonic()
            try:
                self.feed.add(parts)
            except Rejected as error:
                self.counts.discard(error)
            self._decode_ns = perf_counter_ns() - start_ns

    def _publish(self, solved: Solved) -> None:
        start_ns, (header, estimate), outlet = perf_counter_ns(), solved, self._outlet
        decode_us = self._decode_ns / 1000
        if outlet.wants(b"pos"):
            body = pos_body(header, estimate)
            body["decode_us"], body["last_publish_us"] = decode_us, self._publish_ns / 1000
            outlet.send(b"pos", body)
        if outlet.wants(b"csi"):
            outlet.send(b"csi", csi_body(header, estimate))
        self._publish_ns, self.solved_s = perf_counter_ns() - start_ns, monotonic()
        self.counts.solve(header.seq, estimate.clipped)
        self.times.add([decode_us, self._publish_ns / 1000, *estimate.stage_us.values()])

    def _do_chores(self, now_s: float) -> None:
        if self._inlet.mend():
            why = f"it broke the connection, as one over {MOST_BYTES >> 20} MB does"
            self.counts.discard(Rejected("oversized", why))
        if self._silent != (now_s - self._heard_s > SILENCE_S):
            self._silent = not self._silent
            log.warning(
                "the source at %s is %s", self._inlet.endpoint, "silent" if self._silent else "sending"
            )
        if now_s - self._reported_s >= REPORT_S:
            self._outlet.send(b"stats", self._stats(now_s))
            self._outlet.send(b"layout", layout_body(self.scenario))
            self._reported_s, self._reported_solved = now_s, self.counts.solved

    def _stats(self, now_s: float) -> Body:
        counts, rejected = self.counts, self.counts.rejected.total()
        unlocked = "the source is silent" if self._silent else self.feed.unlocked
        peak_memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss  # bytes on macOS, else kilobytes
        return {
            "site": self.scenario.name,
            "received": counts.solved + counts.shed + rejected,
            "solved": counts.solved,
            "lost": counts.lost,
            "shed": counts.shed,
            "rejected": rejected,
            "rejected_by_reason": dict(counts.rejected),
            "unreadable": counts.unreadable.total(),
            "unreadable_by_reason": dict(counts.unreadable),
            "clipped": counts.clipped,
            "streams": counts.streams,
            "rate_hz": (counts.solved - self._reported_solved) / (now_s - self._reported_s),
            "stage_us": self.times.percentiles_us(),
            "source_silent": self._silent,
            "locked": unlocked is None,
            "unlocked_reason": unlocked,
            "peak_memory_mb": peak_memory / (2**20 if sys.platform == "darwin" else 2**10),
        }
