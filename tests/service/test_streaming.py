"""Source, receiver and subscribers as real processes over TCP."""

import csv
import io
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import zmq

from rx_pipeline import subscribe
from rx_pipeline.bench.rig import free_endpoint, write_scenario
from tests.helpers import SEARCH, scenario_with, simulate
from tests.running import command, fetch, finish, heard, until


def spots(body):
    return [(user["x_m"], user["y_m"]) for user in body["users"]]


def test_end_to_end_and_equal_to_a_replay(lab, tmp_path):
    everything, truth = lab.listener(b""), lab.listener(b"truth", lab.source)
    lab.receiver("--max-backlog", 1000, scenario="demo")
    heard(everything, topic=b"stats")
    source = lab.simulator("--frames", 600, scenario="demo")
    live = [heard(everything, topic=b"pos") for _ in range(600)]
    assert [body["seq"] for body in live] == list(range(600))
    np.testing.assert_allclose(spots(live[-1]), spots(heard(truth, lambda body: body["seq"] == 599)), atol=0.08)
    assert {"demod", "ep", "delays", "locate"} <= live[0]["stage_us"].keys()
    assert heard(everything, topic=b"csi")["shape"] == [4, 2, 32]
    assert heard(everything, lambda body: body["solved"] == 600, b"stats")["lost"] == 0
    assert source.wait() == 0

    finish("sim-source", "record", tmp_path, "--scenario", "demo", "--frames", 600)
    lines = finish("rx-pipeline", "replay", tmp_path, "--scenario", "demo").stdout.splitlines()
    assert [json.loads(line)["users"] for line in lines] == [body["users"] for body in live]


@pytest.mark.parametrize(("kind", "key"), [(zmq.XPUB, []), (zmq.XPUB, [b"key"]), (zmq.PUSH, [])])
def test_raw_samples_cut_anywhere(lab, tmp_path, kind, key):
    scenario = scenario_with(SEARCH, {"simulation.start_sample": 99, "radio.frame_gap": 20, "user.position_m": None})
    batch, everything, sink = simulate(scenario, 20), lab.listener(b""), lab.socket(kind)
    sink.bind(lab.source)
    options = "--format", "raw", "--socket", "pull" if kind == zmq.PUSH else "sub"
    lab.receiver(*options, "--max-backlog", 100, scenario=write_scenario(scenario, tmp_path / "s.toml"))
    assert heard(everything, topic=b"stats")["unlocked_reason"] == "no frame has been found yet"
    data = np.hstack(batch.samples).T.tobytes()
    for first in range(0, len(data), 1000):
        sink.send_multipart([*key, data[first : first + 1000]])
    found = [spots(heard(everything, topic=b"pos")) for _ in range(20)]
    np.testing.assert_allclose(found, batch.position_m[1:], atol=0.1)
    assert heard(everything, topic=b"stats")["locked"]


def test_each_survives_a_kill_of_the_others(lab):
    positions, stats = lab.listener(b"pos"), lab.listener(b"stats")
    source, receiver = lab.simulator(), lab.receiver()
    first = heard(positions)["stream"]
    source.kill()
    heard(stats, lambda body: body["source_silent"])
    until(lambda: "silent" in receiver.log())
    source = lab.simulator()
    heard(positions, lambda body: body["stream"] != first)
    receiver.kill()
    receiver.wait()
    killed_ns, receiver = time.time_ns(), lab.receiver()
    assert heard(positions, lambda body: body["t_ns"] > killed_ns)["users"][0]["status"] == "ok"
    assert (source.poll(), heard(stats, lambda body: body["streams"] == 1)["unreadable"]) == (None, 0)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_signals_end_every_command_cleanly(lab, number):
    lab.forks = False  # a fork would skip Python's own shutdown
    subscriber = lab.start("rx-pipeline", "subscribe", lab.results, stdout=subprocess.PIPE)
    page = lab.start("rx-pipeline", "view", lab.results, "--listen", 0)
    processes = [subscriber, page, lab.receiver(), lab.simulator()]
    assert subscriber.stdout.readline().startswith("scheme2 frame ")
    until(lambda: "the map is at" in page.log())
    for process in processes:
        process.send_signal(number)
        assert (process.wait(20), "Traceback" in process.log()) == (0, False)


SIGNAL_WITHIN_HANDLER = """
import signal, sys
from rx_pipeline.cli.common import stop_on_signal
stop = stop_on_signal()
def again(frame, event, argument):  # a second signal, at each line that the first one's handler runs
    if event == "line" and frame.f_code.co_name != "<module>":
        signal.getsignal(signal.SIGTERM)()
    return again
sys.settrace(again)
signal.raise_signal(signal.SIGTERM)
sys.settrace(None)
sys.exit(not stop.is_set())
"""


def test_a_signal_may_interrupt_anothers_handler():
    assert subprocess.run([sys.executable, "-c", SIGNAL_WITHIN_HANDLER], timeout=30).returncode == 0


UNATTENDED = """
import time
from rx_pipeline.wire.sockets import Inlet
with Inlet("ipc://nobody", [b"pos"], None, "receiver") as inlet:
    inlet.socket.reconnect_ivl = 1
    for number in range(20):
        inlet.socket.connect(f"ipc://nobody{number}")
    time.sleep(1)
"""


def test_a_link_that_long_found_nobody_still_closes(tmp_path):
    assert subprocess.run([sys.executable, "-c", UNATTENDED], timeout=30, cwd=tmp_path).returncode == 0


def test_a_signal_ends_a_compilation(lab, tmp_path, monkeypatch):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    receiver = lab.receiver()
    until(lambda: "compiling" in receiver.log())
    receiver.terminate()
    assert (receiver.wait(20), "ready" in receiver.log()) == (0, False)


@pytest.mark.parametrize(
    "words",
    [
        ["rx-pipeline", "run", "--scenario", "demo", "--publish"],
        ["sim-source", "stream", "--scenario", "demo", "--bind"],
        ["rx-pipeline", "view", free_endpoint(), "--listen"],
    ],
    ids=["run", "stream", "view"],
)
def test_a_port_in_use_gets_one_line(lab, words):
    lab.socket(zmq.PUB).bind(lab.results)
    done = finish(*words, lab.results.removeprefix("tcp://") if "view" in words else lab.results)
    assert (done.returncode, done.stderr.count("\n"), "is in use" in done.stderr) == (1, 1, True)


def test_subscribers_of_two_sites(lab, tmp_path):
    names, other = ["=1+1", 'a,"b"\x1b[2J', "u3", "u4"], free_endpoint()
    path = write_scenario(
        scenario_with({"name": "@hall", "user": [{"id": name} for name in names]}), tmp_path / "s.toml"
    )
    lab.simulator()
    lab.receiver()
    lab.start("rx-pipeline", "run", "--scenario", path, "--source", lab.source, "--publish", other)
    sites = set()
    for frame in subscribe(lab.results, other, timeout_s=180):
        assert frame.users[0].track.x_m == pytest.approx(2.85, abs=0.1)
        if len(sites := sites | {frame.site}) == 2:
            break
    assert sites == {"scheme2", "@hall"}

    text = finish("rx-pipeline", "subscribe", other, "--csv", "--count", 1).stdout
    rows = list(csv.DictReader(io.StringIO(text)))
    assert [(row["site"], row["user"]) for row in rows[:2]] == [("'@hall", "'=1+1"), ("'@hall", 'a,"b"\\x1b[2J')]
    assert float(rows[2]["x_m"]) == pytest.approx(-2, abs=0.1)
    assert "\x1b" not in finish("rx-pipeline", "subscribe", other, "--count", 1).stdout
    only = json.loads(finish("rx-pipeline", "subscribe", other, "--topic", "csi", "--user", "u3", "--count", 1).stdout)
    assert ([user["id"] for user in only["users"]], only["shape"]) == (["u3"], [1, 2, 32])

    pipe = subprocess.PIPE
    with subprocess.Popen(command("rx-pipeline", "subscribe", other, "--json"), stdout=pipe, stderr=pipe) as reader:
        assert json.loads(reader.stdout.readline())["site"] == "@hall"
        reader.stdout.close()  # as `head` does
        assert (reader.stderr.read(), reader.wait()) == (b"", 0)


def test_no_free_port_is_given_out_twice():
    """By chance alone, about six pairs of these would be the same."""
    assert len({free_endpoint() for _ in range(300)}) == 300


def test_a_silent_receiver_times_out():
    with pytest.raises(TimeoutError):
        next(subscribe(free_endpoint(), timeout_s=0.1))


def test_a_finding_reaches_stats_the_log_the_metrics_and_a_live_check(lab, tmp_path):
    path = write_scenario(scenario_with({"waveguide.2.fault.dead": True}), tmp_path / "s.toml")
    lab.simulator("--rate", 200, scenario=path)
    receiver = lab.receiver("--metrics", address := free_endpoint().removeprefix("tcp://"), scenario=path)
    stats = heard(lab.listener(b"stats"), lambda body: body["findings"])
    assert [(finding["kind"], finding["waveguides"]) for finding in stats["findings"]] == [("dead-waveguide", [2])]
    assert receiver.log().count("Waveguide 2 carries no usable signal") == 1
    assert 'rx_finding{kind="dead-waveguide",site="scheme2"} 1.0' in fetch(f"http://{address}/metrics")[1]
    receiver.kill()
    done = finish("rx-pipeline", "check", "--source", lab.source, "--scenario", path, "--seconds", 0.2)
    assert (done.returncode, done.stdout.startswith("1. Waveguide 2 carries no usable signal")) == (1, True)
