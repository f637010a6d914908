import json

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rx_pipeline import Receiver
from rx_pipeline.errors import Rejected
from rx_pipeline.front.counts import Counts
from rx_pipeline.output.results import json_line
from rx_pipeline.output.throttle import Throttle
from rx_pipeline.service.feeds import make_feed
from rx_pipeline.service.timing import StageTimes
from rx_pipeline.wire.messages import Header, csi_body, pos_body, read_samples, unpack
from rx_pipeline.wire.packing import JsonUsers, PosPacker
from rx_pipeline.wire.parsing import parse_channels, parse_positions
from tests.helpers import SEARCH, scenario_with, simulate
from tests.iq_messages import BAD_FRAMES, UNREADABLE, iq

SCENARIO = scenario_with()
BATCH = simulate(SCENARIO, 10)


def fed(messages, most_frames=64, scenario=SCENARIO):
    """Adds all messages, and then solves. Returns the solved frames' headers and estimates, and the counts."""
    feed = make_feed(Receiver(scenario), counts := Counts(), "msgpack")
    for parts in messages:
        try:
            feed.add(parts)
        except Rejected as error:
            counts.discard(error)
    feed.shed(most_frames)
    return list(iter(feed.next, None)), counts


@pytest.mark.parametrize("name", [*UNREADABLE, *BAD_FRAMES])
def test_a_bad_message_is_counted_by_reason_and_the_next_is_solved(name):
    reason, make = (UNREADABLE | BAD_FRAMES)[name]
    solved, counts = fed([iq(BATCH.samples[0], 0), make(BATCH.samples[1], 1), iq(BATCH.samples[2], 2)])
    assert [header.seq for header, _ in solved] == [0, 2]
    np.testing.assert_allclose(solved[1][1].position_m, BATCH.position_m[2], atol=0.05)
    expected = ({}, {reason: 1}, 1) if name in UNREADABLE else ({reason: 1}, {}, 0)
    assert (counts.rejected, counts.unreadable, counts.lost) == expected


def test_the_oldest_are_shed_and_every_frame_is_accounted_for():
    solved, counts = fed([iq(BATCH.samples[0], seq) for seq in [*range(5, 30), *range(40, 50)]], most_frames=4)
    assert ([header.seq for header, _ in solved], counts.shed, counts.lost) == ([46, 47, 48, 49], 31, 10)


@pytest.mark.parametrize(
    ("sent", "expected", "streams"),
    [([7, 8, 8, 3, 9], [7, 8, 9], 1), ([7, 8, 0, 1], [7, 8, 0, 1], 2), ([7, 2**60, 8, 9, 10], [7, 2**60, 9, 10], 2)],
    ids=["copies", "restart", "wild number"],
)
def test_numbers_out_of_order(sent, expected, streams):
    solved, counts = fed([iq(BATCH.samples[0], seq) for seq in sent])
    assert ([header.seq for header, _ in solved], counts.streams) == (expected, streams)


def test_a_new_stream_resets_the_tracks():
    solved, _ = fed([iq(BATCH.samples[seq], seq, stream="ab"[seq > 5]) for seq in range(8)])
    fresh = [fix.track[:4] == (fix.x_m, fix.y_m, 0, 0) for fix in (estimate.users[0] for _, estimate in solved)]
    assert fresh == [True, *[False] * 5, True, False]


def test_a_missing_message_of_an_unframed_stream_is_lost_samples():
    scenario = scenario_with(SEARCH, {"user.position_m": None})
    batch = simulate(scenario, 16)
    pieces = np.split(np.hstack(batch.samples), 12, axis=1)
    solved, counts = fed([iq(piece, seq) for seq, piece in enumerate(pieces) if seq != 4], scenario=scenario)
    assert ([header.seq for header, _ in solved], counts.lost) == ([*range(5), *range(7, 16)], 2)
    for header, estimate in solved:
        np.testing.assert_allclose(estimate.position_m, batch.position_m[header.seq], atol=0.1)


def test_16_bit_samples():
    counts = np.array([[[1, -2], [32767, -32768]]], np.int16)
    assert read_samples(unpack(iq(counts, 0)[1]), 1).tolist() == [[1 - 2j, 32767 - 32768j]]


def test_another_version_is_refused_by_name():
    with pytest.raises(Rejected, match="v is 2, and only version 1"):
        unpack(msgpack.packb({"v": 2}))


def test_a_large_message_of_tiny_containers_is_refused():
    with pytest.raises(Rejected, match="too many entries"):
        unpack(msgpack.packb({"v": 1, "x": [[[]] * 4000] * 4000}))


JUNK = st.recursive(
    st.none() | st.booleans() | st.integers(-(2**63), 2**64 - 1) | st.floats() | st.text(max_size=8) | st.binary(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=2),
    max_leaves=5,
)
FIELDS = st.dictionaries(st.sampled_from(["v", "stream", "seq", "t_ns", "dtype", "shape", "samples"]), JUNK, max_size=3)


@given(FIELDS.map(lambda fields: iq(BATCH.samples[0], **{"seq": 0} | fields)) | st.lists(st.binary(), min_size=1))
def test_after_any_message_a_new_stream_is_solved(parts):
    solved, _ = fed([parts, iq(BATCH.samples[1], 1, stream="the next one")])
    np.testing.assert_allclose(solved[-1][1].position_m, BATCH.position_m[1], atol=0.05)


@pytest.mark.parametrize("settings", [{}, {"receiver.clock": "free", "user": [{"id": "Àÿ%b"}, {"id": "\0"}]}])
def test_filled_forms_equal_plain_msgpack_and_json(settings):
    scenario = scenario_with(settings, {"simulation.silent_users": 1})
    receiver, packer, users, forms = Receiver(scenario), PosPacker(), JsonUsers(), 0
    for seq, samples in enumerate(simulate(scenario, 100).samples):
        header, estimate = (
            Header("ab"[seq > 70], seq, 2**62 + seq, seq if seq % 20 > 9 else None),
            receiver.process(samples, seq * 0.4),
        )
        body = unpack(packer.pack(header, estimate, 1.5, seq / 2))
        assert body == pos_body(header, estimate) | {"decode_us": 1.5, "last_publish_us": seq / 2}
        assert parse_positions(body).users == estimate.users
        header, packed = header._replace(stream="\udcff" * (seq % 2)), users.pack(estimate)
        assert json.loads(json_line(pos_body(header, estimate, packed))) == pos_body(header, estimate)
        forms += packed is not None
    assert forms > 5


def test_csi_round_trip():
    batch = simulate(scenario := scenario_with({"simulation.silent_users": 1}), 1)
    estimate = Receiver(scenario).process(batch.samples[0])
    channels = parse_channels(msgpack.unpackb(msgpack.packb(csi_body(Header("a", 1, 2), estimate))))
    np.testing.assert_array_equal(channels.h, estimate.channel)
    assert [variance is not None for variance in channels.error_var] == batch.sending[0].tolist()
    user = batch.sending[0].argmax()
    np.testing.assert_allclose(channels.delay_s[user], batch.paths.delay_s[0, user, 0], atol=2e-10)
    np.testing.assert_allclose(channels.gain[user], batch.paths.gain[0, user, 0], atol=1.5e-5)


def test_stage_percentiles_match_numpy():
    times, values_us = StageTimes(["a", "b"]), np.random.default_rng(0).lognormal(4, 1, (5000, 2))
    for row in values_us:
        times.add(row)
    ours = times.percentiles_us()
    for stage, column in ("a", values_us[:, 0]), ("total", values_us.sum(axis=1)):
        np.testing.assert_allclose(list(ours[stage].values()), np.percentile(column, [50, 90, 99, 100]), rtol=0.03)
    assert times.percentiles_us() == {}


def test_warnings_are_limited_for_each_reason(caplog):
    throttle = Throttle()
    for reason in "aaabab":
        throttle.warn(reason, reason)
    assert caplog.messages == ["a", "b"]


def test_a_bad_messages_number_is_not_believed():
    good = [iq(BATCH.samples[0], seq) for seq in range(3)]
    solved, counts = fed([good[0], iq(BATCH.samples[0], 1000, dtype="?"), *good[1:]])
    assert (len(solved), counts.lost) == (3, 0)


def test_a_long_message_is_not_shed_whatever_its_type():
    scenario = scenario_with(SEARCH, {"simulation.full_scale_dbm": -40})
    solved, counts = fed([iq(np.hstack(simulate(scenario, 30).samples), 0)], most_frames=4, scenario=scenario)
    assert (len(solved), counts.shed) == (30, 0)
