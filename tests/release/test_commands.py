"""The flags, messages, metrics and routes of releases 0.1.0 and 0.2.0. Later ones may add, and never take away."""

import json
import re

import pytest
import typer
from prometheus_client.parser import text_string_to_metric_families
from typer.testing import CliRunner

from rx_pipeline.bench.rig import free_endpoint
from rx_pipeline.cli.main import app as receiver_app
from rx_pipeline.wire import omlox
from rx_pipeline.wire.parsing import parse_positions
from sim_source.cli import app as simulator_app
from tests.helpers import DATA, scenario_with, simulate
from tests.iq_messages import iq
from tests.running import fetch, finish, heard, until

APPS = {"rx-pipeline": receiver_app, "sim-source": simulator_app}
# Arguments are numbered, and what a user had to give is starred.
COMMANDS = {
    "rx-pipeline demo": "--frames --scenario --source --publish --listen",
    "rx-pipeline run": "--scenario* --source --publish --format --socket --max-backlog --max-age --metrics --keys",
    "rx-pipeline replay": "1* --scenario* --out --csi --datatype --plot",
    "rx-pipeline subscribe": "1 --topic --json --csv --user --count --keys --rate",
    "rx-pipeline view": "1 --truth --listen --keys --allow-host",
    "rx-pipeline mqtt": "1 --broker* --rate --keys",
    "rx-pipeline bench": "--scenario --json --plot --seconds",
    "rx-pipeline plan": "--scenario* --plot --optimise --optimize --out",
    "rx-pipeline waveform": "--scenario* --user* --out* --frames",
    "rx-pipeline check": "1 --scenario* --source --seconds --format --socket --keys --json --plot --datatype",
    "rx-pipeline calibrate": "1* --scenario* --position --user --out --datatype",
    "rx-pipeline keys": "1 --client",
    "sim-source stream": "--scenario* --bind --rate --frames --keys",
    "sim-source record": "1* --scenario* --frames*",
    "sim-source sweep": "1 --scenario --key --values --frames --seed --out",
}
CHOICES = {
    ("run", "--format"): "msgpack raw gr-tags",
    ("run", "--socket"): "sub pull",
    ("check", "--format"): "msgpack raw gr-tags",
    ("check", "--socket"): "sub pull",
    ("subscribe", "--topic"): "pos csi stats layout truth",
}
KEYS = {
    b"iq": "v stream seq t_ns dtype shape samples",
    b"truth": "v stream seq t_ns users",
    b"pos": "v site stream seq t_ns users stage_us clipped decode_us last_publish_us",
    b"csi": "v site stream seq t_ns shape h noise_var users",
    b"stats": "v site received solved shed rejected lost unreadable rejected_by_reason unreadable_by_reason clipped "
    "streams rate_hz stage_us source_silent locked unlocked_reason peak_memory_mb findings waveguide_snr_db",
    b"layout": "v site area waveguides sample_rate_hz cyclic_prefix",
}
USER_KEYS = {
    b"truth": "id x_m y_m",
    b"pos": "id status x_m y_m cov_m2 snr_db time_offset_s frequency_offset_hz track",
    b"csi": "id error_var delay_s gain",
}
SERIES = {
    "rx_frames_total": ("fate", "solved shed lost rejected"),
    "rx_rejected_frames_total": ("reason", "dtype"),
    "rx_unreadable_messages_total": ("reason", "parts"),
    "rx_events_total": ("kind", "clipped stream"),
    "rx_locked": ("site", "scheme2"),
    "rx_stage_seconds_count": ("stage", "decode demod ep delays locate joint watch track publish total"),
    "rx_step_seconds_count": ("stage", "decode demod ep delays locate joint watch track publish"),
    "rx_frame_seconds_count": ("site", "scheme2"),
    "rx_finding": ("kind", "dead-waveguide site-mismatch frequency-response echoes iq-imbalance"),
    "rx_stage_seconds_bucket": ("le", "1e-06 0.001024 +Inf"),
}


def parameters(program, name):
    found = typer.main.get_command(APPS[program]).commands[name].params
    arguments = [each for each in found if not each.opts[0].startswith("-")]
    options = {name: each for each in found if each not in arguments for name in each.opts}
    return options | {str(number): each for number, each in enumerate(arguments, 1)}


@pytest.mark.parametrize("words", COMMANDS)
def test_flags_stay_and_no_new_one_is_required(words):
    today, released = parameters(*words.split()), COMMANDS[words].split()
    assert {name.rstrip("*") for name in released} <= today.keys()
    assert {f"{name}*" for name, each in today.items() if each.required} <= set(released)


@pytest.mark.parametrize(("name", "flag"), CHOICES)
def test_choices_stay(name, flag):
    refusal = CliRunner().invoke(receiver_app, [name, flag, "none-such"]).output
    assert set(CHOICES[name, flag].split()) <= set(re.findall(r"'([\w-]+)'", refusal))


def test_message_keys_csv_columns_and_routes(lab):
    scenario = DATA / "release-0.1.0/scenario.toml"
    lab.simulator(scenario=scenario)
    lab.receiver(scenario=scenario)
    page = lab.start("rx-pipeline", "view", lab.results, "--listen", 0)
    bodies = {t: heard(lab.listener(t, lab.source if t in (b"iq", b"truth") else None)) for t in KEYS}
    for topic, body in bodies.items():
        assert (body["v"], set(KEYS[topic].split()) - body.keys()) == (1, set())
    for topic, keys in USER_KEYS.items():
        assert set(keys.split()) <= bodies[topic]["users"][0].keys()
    assert {"x_m", "y_m", "vx_m_s", "vy_m_s", "cov_m2", "velocity_cov_m2_s2", "mode"} <= set(
        bodies[b"pos"]["users"][0]["track"]
    )
    assert {"demod", "ep", "delays", "locate", "joint", "watch", "track", "framing"} <= bodies[b"pos"][
        "stage_us"
    ].keys()
    times_us = heard(lab.listener(b"stats"), lambda body: body["stage_us"])["stage_us"]
    assert all({"p50", "p90", "p99", "max"} <= times_us[stage].keys() for stage in ("decode", "publish", "total"))
    assert finish("rx-pipeline", "subscribe", lab.results, "--csv", "--count", 1).stdout.startswith(
        "site,stream,seq,t_ns,user,status,reason,x_m,y_m,cov_xx_m2,cov_xy_m2,cov_yy_m2,snr_db,"
        "time_offset_s,frequency_offset_hz,track_x_m,track_y_m,track_vx_m_s,track_vy_m_s"
    )
    url = until(lambda: re.search(r"http://\S+", page.log()))[0].rstrip("/")
    assert fetch(url)[0] == 200
    (latest,) = until(lambda: json.loads(fetch(f"{url}/api/positions")[1]))
    assert {"site", "seq", "t_ns", "users"} <= latest.keys()


def test_metric_series(lab):
    address, samples = free_endpoint().removeprefix("tcp://"), simulate(scenario_with(), 1).samples[0]
    lab.receiver("--metrics", address)
    stats, feeder = lab.listener(b"stats"), lab.feeder()
    for parts in [b"iq"], iq(samples, 0, dtype="?"), iq(samples, 1):
        feeder.send_multipart(parts)
    heard(stats, lambda body: body["solved"])
    families = text_string_to_metric_families(fetch(f"http://{address}/metrics")[1])
    series = [sample for family in families for sample in family.samples]
    for name, (label, values) in SERIES.items():
        ours = [sample.labels for sample in series if sample.name == name]
        assert set(values.split()) <= {labels[label] for labels in ours}
        assert {labels["site"] for labels in ours} == {"scheme2"}
    assert fetch(f"http://{address}/health")[0] in (200, 503)
    assert fetch(f"http://{address}/alive")[0] == 200


def test_the_keys_of_check(tmp_path):
    finish("sim-source", "record", tmp_path, "--scenario", "scheme2", "--frames", 40)
    report = json.loads(finish("rx-pipeline", "check", tmp_path, "--scenario", "scheme2", "--json").stdout)
    measured = report["measured"]
    assert (report["findings"], measured["frames"]) == ([], 40)
    assert {"clipped_share", "direct_to_echo_db"} <= measured.keys()
    assert {"id", "heard_share", "snr_db", "time_offset_s", "frequency_offset_hz"} <= measured["users"][0].keys()
    assert {"noise_db", "antennas_db"} <= measured["waveguides"][0].keys()


def test_the_omlox_location():
    frame = parse_positions(json.loads((DATA / "release-0.2.0/results.jsonl").read_text().splitlines()[-1]))
    place = omlox.location(frame, fix := frame.users[0])
    assert omlox.topic("a/b") == "/omlox/json/location_updates/pub/a%2Fb"
    assert place["position"] == {"type": "Point", "coordinates": [fix.track.x_m, fix.track.y_m]}
    assert {"source", "provider_type", "provider_id", "timestamp_generated", "crs", "accuracy"} <= place.keys()
    assert {"speed", "course"} <= place.keys()
    assert {"status": "ok", "track": "delays", "seq": 3}.items() <= place["properties"].items()
