"""Bad input and overload on a real receiver."""

import os
import shutil
import signal
import subprocess
import sys

import numpy as np
import pytest
import zmq
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.soak import soak
from rx_pipeline import subscribe
from rx_pipeline.bench.rig import free_endpoint
from tests.helpers import scenario_with, simulate
from tests.iq_messages import BAD_FRAMES, UNREADABLE, iq
from tests.running import accounted, fetch, heard, until

SAMPLES = simulate(scenario_with(), 1).samples[0]


def test_bad_messages_are_counted_logged_sparingly_and_served_as_metrics(lab):
    address = free_endpoint().removeprefix("tcp://")
    receiver, everything, feeder = lab.receiver("--metrics", address), lab.listener(b""), lab.feeder()
    heard(everything, topic=b"stats")
    assert fetch(f"http://{address}/health")[0] == 503
    makers = [iq, *[make for _, make in (UNREADABLE | BAD_FRAMES).values()] * 3, iq]
    for seq, make in enumerate(makers):
        feeder.send_multipart(make(SAMPLES, seq))
    last = heard(everything, lambda body: body["seq"] > 0, b"pos")
    np.testing.assert_allclose([last["users"][0]["x_m"], last["users"][0]["y_m"]], [2.85, 1], atol=0.05)
    stats = heard(everything, lambda body: body["solved"] == 2, b"stats")
    assert (stats["unreadable"], stats["rejected"], accounted(stats)) == (
        3 * len(UNREADABLE),
        3 * len(BAD_FRAMES),
        len(makers),
    )
    assert receiver.log().count("rejected frame") == len(stats["rejected_by_reason"])

    families = text_string_to_metric_families(fetch(f"http://{address}/metrics")[1])
    values = {(s.name, *s.labels.values()): s.value for family in families for s in family.samples}
    assert values["rx_rejected_frames_total", "not-finite", "scheme2"] == 6
    assert values["rx_stage_seconds_bucket", "+Inf", "scheme2", "ep"] == 2
    feeder.send_multipart(iq(SAMPLES, 99))
    until(lambda: fetch(f"http://{address}/health")[0] == 200, 10)


def test_an_oversized_message_is_counted_and_the_link_returns(lab):
    lab.receiver()
    everything, feeder = lab.listener(b""), lab.feeder()
    heard(everything, topic=b"stats")
    feeder.send_multipart([b"iq", bytes(200 * 2**20)], copy=False)
    while feeder.recv() != b"\1iq":
        pass
    feeder.send_multipart(iq(SAMPLES, 7))
    assert heard(everything, topic=b"pos")["seq"] == 7
    stats = heard(everything, topic=b"stats")
    assert stats["unreadable_by_reason"] == {"oversized": 1}


def test_a_backlog_is_shed_and_a_stuck_subscriber_holds_up_nobody(lab):
    receiver, positions, stats = lab.receiver("--max-backlog", 8), lab.listener(b"pos"), lab.listener(b"stats")
    stuck = lab.socket(zmq.SUB)
    stuck.hwm, stuck.rcvbuf = 1, 1024
    stuck.subscribe(b"")
    stuck.connect(lab.results)
    feeder = lab.feeder()
    heard(stats)
    for seq in range(8000):  # far more than the stuck one's queues hold
        feeder.send_multipart(iq(SAMPLES, seq))
        assert heard(positions)["seq"] == seq
    receiver.send_signal(signal.SIGSTOP)
    for seq in range(8000, 8900):
        feeder.send_multipart(iq(SAMPLES, seq))
    receiver.send_signal(signal.SIGCONT)
    heard(positions, lambda body: body["seq"] == 8899)
    assert heard(stats, lambda body: accounted(body) == 8900)["shed"] > 450
    assert receiver.log().count("the oldest are shed") == 1


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_a_short_soak():
    result = soak(seconds=6, rate_hz=1500)
    assert result["accounted"] == result["sent"]
    assert min(result[name] for name in ("solved", "shed", "lost", "rejected", "unreadable")) > 0
    assert result["worst_error_m"] < 0.1
    assert result["memory_mb"][-1] < result["memory_mb"][1] + 20


@pytest.mark.skipif(sys.platform != "linux", reason="it reads /proc")
def test_the_receiver_has_no_blas_threads(lab, monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "8")
    receiver = lab.receiver()
    heard(lab.listener(b"stats"))
    assert len(os.listdir(f"/proc/{receiver.pid}/task")) == 3  # its own and ZeroMQ's two


STUCK_RESOLVER = """
#define _GNU_SOURCE
#include <dlfcn.h>
#include <unistd.h>
int getaddrinfo(const char *name, const char *service, const void *hints, void **result) {
    int (*real)(const char *, const char *, const void *, void **) = dlsym(RTLD_NEXT, "getaddrinfo");
    if (*name == '1') return real(name, service, hints, result);  /* a number */
    write(2, "looking up", 10);
    for (;;) pause();
}
"""


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="it replaces the C library's resolver")
def test_a_name_lookup_that_never_ends_does_not_stop_the_publishing(lab, tmp_path, monkeypatch):
    library = tmp_path / "resolver.so"
    subprocess.run(["cc", "-shared", "-fPIC", "-xc", "-", "-o", library], input=STUCK_RESOLVER, text=True, check=True)
    monkeypatch.setenv("LD_PRELOAD", str(library))
    lab.source = lab.source.replace("127.0.0.1", "localhost")
    receiver = lab.receiver()
    until(lambda: "looking up" in receiver.log())
    assert next(subscribe(lab.results, topic="stats", timeout_s=20))["solved"] == 0


def test_a_source_that_cannot_hold_its_rate_says_so_once(lab):
    lab.listener(b"iq", lab.source)
    source = lab.simulator("--rate", 1e7, "--frames", 30_000)
    assert (source.wait(), source.log().count("cannot hold 1e+07 frames a second")) == (0, 1)
