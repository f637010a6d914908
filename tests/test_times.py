"""Each entry with a fix says when its frame began, however it reaches the reader."""

import csv
import io
import json

import msgpack
import numpy as np
import pytest

from rx_pipeline import Receiver
from rx_pipeline.front.counts import Counts
from rx_pipeline.output.results import csv_writer, json_line
from rx_pipeline.service.feeds import make_feed
from rx_pipeline.wire.messages import iq_body, pos_body
from rx_pipeline.wire.packing import JsonUsers, PosPacker
from rx_pipeline.wire.parsing import parse_positions
from tests.helpers import SEARCH, scenario_with, simulate

SILENT = {"user.2.power_db": -np.inf}


@pytest.mark.parametrize(
    ("changes", "first_s", "period_s"),
    [({"radio.frame_rate_hz": 250}, 0, 0.004), (SEARCH | {"simulation.start_sample": 84}, 300e-8, 384e-8)],
    ids=["aligned", "search"],
)
def test_in_python_messages_json_and_csv(changes, first_s, period_s):
    scenario = scenario_with(SILENT, changes)
    feed, packer, users = make_feed(Receiver(scenario), Counts(), "msgpack"), PosPacker(), JsonUsers()
    for seq, samples in enumerate(simulate(scenario, 8).samples):
        feed.add([b"iq", msgpack.packb({"v": 1, "stream": "s", "seq": seq, "t_ns": 0, **iq_body(samples)})])
    solved = list(iter(feed.next, None))
    assert len(solved) > 5
    for header, estimate in solved:
        time_s = pytest.approx(first_s + header.seq * period_s, abs=2e-8)
        expected, message = [time_s, None, time_s, time_s], msgpack.unpackb(packer.pack(header, estimate, 0, 0))
        line = json.loads(json_line(pos_body(header, estimate, users.pack(estimate))))
        csv_writer(text := io.StringIO())(message)
        rows = csv.DictReader(text.getvalue().splitlines())
        assert [fix.time_s for fix in estimate.users] == expected
        assert [fix.time_s for fix in parse_positions(message).users] == expected
        assert [user.get("time_s") for user in line["users"]] == expected
        assert [float(row["time_s"]) if row["time_s"] else None for row in rows] == expected
