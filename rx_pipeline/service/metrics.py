"""Prometheus metrics and a health endpoint, from a thread that only reads the service's counts."""

import time
from collections.abc import Callable, Iterable, Iterator
from threading import Thread
from typing import Any
from wsgiref.simple_server import WSGIRequestHandler, make_server

from prometheus_client import CollectorRegistry, ProcessCollector, make_wsgi_app
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.exposition import ThreadingWSGIServer
from prometheus_client.registry import Collector

from rx_pipeline.service.loop import Service
from rx_pipeline.service.timing import BINS_PER_OCTAVE, UPPER_EDGES_US
from rx_pipeline.wire.addresses import listening

HEALTHY_S = 3.0  # since the last solved frame


class _Quiet(WSGIRequestHandler):
    timeout = 5

    def log_message(self, *_: Any, **__: Any) -> None:
        pass


class Metrics(Collector):
    """Serves from the start. `service` is set once the kernels are ready."""

    def __init__(self, address: str) -> None:
        self.service: Service | None = None
        registry = CollectorRegistry()
        registry.register(self)
        ProcessCollector(registry=registry)
        self._exposition = make_wsgi_app(registry)
        with listening(address) as (host, port):
            server = make_server(host, port, self._answer, ThreadingWSGIServer, _Quiet)
        Thread(target=server.serve_forever, daemon=True).start()

    def _answer(self, request: dict[str, Any], respond: Callable[..., Any]) -> Iterable[bytes]:
        if request["PATH_INFO"] == "/metrics":
            return list(self._exposition(request, respond))
        status, text = "404 Not Found", "try /metrics or /health"
        if request["PATH_INFO"] == "/health":
            solving = self.service is not None and time.monotonic() - self.service.solved_s < HEALTHY_S
            status, text = ("200 OK", "solving") if solving else ("503 Service Unavailable", "not solving frames")
        respond(status, [("Content-Type", "text/plain")])
        return [text.encode() + b"\n"]

    def collect(self) -> Iterator[Metric]:
        if (service := self.service) is None:
            return
        counts, site = service.counts, service.scenario.name
        fates = {"solved": counts.solved, "shed": counts.shed, "lost": counts.lost}
        for name, meaning, label, values in [
            ("frames", "Frames, by fate", "fate", fates | {"rejected": sum(dict(counts.rejected).values())}),
            ("rejected_frames", "Frames that could not be solved", "reason", dict(counts.rejected)),
            ("unreadable_messages", "Messages that name no frame", "reason", dict(counts.unreadable)),
            (
                "events",
                "Clipped frames and new streams",
                "kind",
                {"clipped": counts.clipped, "stream": counts.streams},
            ),
        ]:
            counter = CounterMetricFamily(f"rx_{name}", meaning, labels=["site", label])
            for key, value in values.items():
                counter.add_metric([site, key], value)
            yield counter
        locked = GaugeMetricFamily("rx_locked", "Whether the frame timing is known", labels=["site"])
        locked.add_metric([site], service.feed.unlocked is None)
        yield locked

        stages = HistogramMetricFamily("rx_stage_seconds", "Time for one frame", labels=["site", "stage"])
        edges = [*(f"{edge / 1e6:.9g}" for edge in UPPER_EDGES_US[:-1:BINS_PER_OCTAVE]), "+Inf"]
        below = service.times.histogram.cumsum(axis=1)[:, ::BINS_PER_OCTAVE]
        for stage, row, sum_us in zip(service.times.stages, below, service.times.sum_us, strict=True):
            stages.add_metric([site, stage], list(zip(edges, row.tolist(), strict=True)), sum_us / 1e6)
        yield stages
