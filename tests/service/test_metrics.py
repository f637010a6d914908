import ast
import time
from pathlib import Path
from types import SimpleNamespace

import pytest
from prometheus_client.parser import text_string_to_metric_families

import rx_pipeline
from rx_pipeline.bench.rig import free_endpoint
from rx_pipeline.errors import FRAME_REASONS, MESSAGE_REASONS
from rx_pipeline.front.frames.screen import REJECTIONS
from rx_pipeline.service.metrics import Metrics
from tests.helpers import scenario_with, simulate
from tests.iq_messages import iq
from tests.running import fetch, heard


def test_counters_start_at_zero_and_the_steps_add_up_to_the_frame(lab):
    address = free_endpoint().removeprefix("tcp://")
    lab.receiver("--metrics", address)
    stats = lab.listener(b"stats")
    lab.feeder().send_multipart(iq(simulate(scenario_with(), 1).samples[0], 0))
    heard(stats, lambda body: body["solved"])
    families = text_string_to_metric_families(fetch(f"http://{address}/metrics")[1])
    samples = [sample for family in families for sample in family.samples]

    def values(name):
        return [sample.value for sample in samples if sample.name == name]

    assert values("rx_rejected_frames_total") == [0] * len(FRAME_REASONS)
    assert values("rx_unreadable_messages_total") == [0] * len(MESSAGE_REASONS)
    assert [sum(values("rx_step_seconds_sum"))] == pytest.approx(values("rx_frame_seconds_sum"))
    assert fetch(f"http://{address}/alive")[0] == 200


def test_every_reason_in_the_source_has_a_counter():
    sources = [path for path in Path(rx_pipeline.__file__).parent.rglob("*.py") if path.stem != "parsing"]
    nodes = [node for path in sources for node in ast.walk(ast.parse(path.read_text("utf-8")))]
    calls = [node for node in nodes if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "Rejected"]
    raised = {call.args[0].value for call in calls if isinstance(call.args[0], ast.Constant)}
    assert raised | {reason for reason, _ in REJECTIONS.values()} == {*FRAME_REASONS, *MESSAGE_REASONS}


def test_alive_tells_a_hung_loop_from_a_silent_source():
    metrics = Metrics(address := free_endpoint().removeprefix("tcp://"))

    def statuses():
        return [fetch(f"http://{address}/{path}")[0] for path in ("alive", "health")]

    assert statuses() == [503, 503]
    metrics.service = SimpleNamespace(watched_s=time.monotonic(), solved_s=time.monotonic() - 60)
    assert statuses() == [200, 503]
    metrics.service.watched_s -= 60
    assert statuses() == [503, 503]
