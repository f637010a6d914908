import asyncio
import itertools
import json
import subprocess
import time
from contextlib import aclosing, closing
from threading import Event, Thread

import pytest
import zmq

from rx_pipeline import BadInput, subscribe, subscribe_async
from rx_pipeline.wire.listener import Listener
from tests.running import packed, pos, until


@pytest.fixture
def sent(lab):
    """Two sites publish on one socket, as through a proxy. `sent[0]` is their latest `seq`."""
    socket, latest, stop = lab.socket(zmq.PUB), [0], Event()
    socket.bind(lab.results)

    def send():
        while not stop.wait(0.002):
            latest[0] += 1
            for site in "ab":
                socket.send_multipart(packed(pos(site, latest[0])))

    thread = Thread(target=send)
    thread.start()
    yield latest
    stop.set()
    thread.join()


def test_a_slow_reader_gets_the_newest_of_each_site_in_turn(lab, sent):
    with closing(subscribe(lab.results, rate_hz=1000, timeout_s=30)) as frames:
        next(frames)
        sites = []
        for _ in range(6):
            before = sent[0]
            until(lambda: sent[0] > before + 100)  # noqa: B023
            sites.append((frame := next(frames)).site)
            assert frame.seq > before + 50
    assert "".join(sites) in ("ababab", "bababa")


def test_what_has_overflowed_the_queues_is_never_given_as_new(lab):
    with closing(Listener([lab.results], "pos", None, 1000)) as listener:
        socket = lab.publisher()
        for seq in range(30_000):  # the queues keep only the oldest of these
            socket.send_multipart(packed(pos("a", seq)))
        time.sleep(0.3)
        assert until(lambda: listener.take() or socket.send_multipart(packed(pos("a", 10**6))))["seq"] == 10**6


def test_the_rate_is_a_limit_for_each_site_and_waiting_for_it_is_no_silence(lab, sent):
    start_s = time.monotonic()
    frames = list(itertools.islice(subscribe(lab.results, rate_hz=1, timeout_s=0.8), 6))
    assert sorted(frame.site for frame in frames) == [*"aaabbb"]
    assert time.monotonic() - start_s >= 2


def test_the_last_message_of_a_stream_is_not_withheld(lab):
    reader = lab.start("rx-pipeline", "subscribe", lab.results, "--json", "--rate", 2, stdout=subprocess.PIPE)
    socket = lab.publisher()
    for seq in range(200):
        socket.send_multipart(packed(pos("a", seq)))
    numbers = [json.loads(reader.stdout.readline())["seq"]]
    while numbers[-1] < 199:
        numbers.append(json.loads(reader.stdout.readline())["seq"])
    assert len(numbers) < 5


@pytest.mark.parametrize("rate_hz", [0, -1, float("nan")])
def test_no_rate(lab, rate_hz):
    with pytest.raises(BadInput, match="rate must be above 0"):
        next(subscribe(lab.results, rate_hz=rate_hz))


@pytest.mark.parametrize("rate_hz", [None, 20])
def test_asyncio_gets_the_same_and_other_tasks_run(lab, sent, rate_hz):
    async def read():
        async with aclosing(subscribe_async(lab.results, rate_hz=rate_hz, timeout_s=30)) as frames:
            return [frame.seq for frame in [await anext(frames) for _ in range(10)] if frame.site == "a"]

    async def both():
        reading, turns = asyncio.create_task(read()), 0
        while not reading.done():
            turns += await asyncio.sleep(0, 1)
        return reading.result(), turns

    numbers, turns = asyncio.run(both())
    assert ({b - a for a, b in itertools.pairwise(numbers)} == {1}) == (rate_hz is None)
    assert turns >= 10


def test_asyncio_times_out_and_can_be_cancelled(lab):
    async def first(timeout_s, patience_s):
        await asyncio.wait_for(anext(subscribe_async(lab.results, timeout_s=timeout_s)), patience_s)

    with pytest.raises(TimeoutError, match="no pos message"):
        asyncio.run(first(0.1, 60))
    with pytest.raises(TimeoutError, match=r"^$"):
        asyncio.run(first(None, 0.2))


def test_silence_is_explained_once(lab):
    lab.socket(zmq.PUB).bind(lab.source)
    reader = lab.start("rx-pipeline", "subscribe", lab.results, lab.source)
    until(lambda: reader.log().count("\n") >= 2)
    time.sleep(0.3)
    assert reader.log().count(f"nothing answers at {lab.results}") == reader.log().count(f"{lab.source} answers") == 1
