"""The commands that read files and end."""

import csv
import json
import re
import subprocess
import tomllib
from importlib.metadata import version

import numpy as np
import pytest
import sigmf

from rx_pipeline import load_scenario
from rx_pipeline.bench import measure
from rx_pipeline.bench.esprit import esprit_delays, least_squares_channels
from rx_pipeline.bench.measure import frame_times_us
from rx_pipeline.bench.rig import free_endpoint, write_scenario
from rx_pipeline.cli.main import app
from tests.helpers import SEARCH, honesty, scenario_with, simulate
from tests.running import command, finish


def record(folder, scenario, frames):
    path = write_scenario(scenario, folder / "source.toml")
    assert finish("sim-source", "record", folder, "--scenario", path, "--frames", frames).returncode == 0
    return folder / "iq.sigmf-meta", "--scenario", folder / "scenario.toml"


def table(path):
    return list(csv.DictReader(path.read_text().splitlines()))


@pytest.mark.parametrize("base", ["scheme2", "real-radio"])
def test_record_then_replay(tmp_path, base):
    recording = record(tmp_path, scenario_with({"simulation.silent_users": 1}, base=base), 12)
    sigmf.sigmffile.fromfile(recording[0]).validate()
    done = finish("rx-pipeline", "replay", *recording, "--out", tmp_path / "o.jsonl", "--csi", tmp_path / "h.npy")
    assert (done.returncode, done.stdout) == (0, "")
    lines = map(json.loads, (tmp_path / "o.jsonl").read_text().splitlines())
    fixes = [(body["seq"], user) for body in lines for user in body["users"]]
    for (seq, fix), row in zip(fixes, table(tmp_path / "truth.csv"), strict=True):
        assert (seq, fix["id"], fix["x_m"] is None) == (int(row["seq"]), row["user"], row["bound_m"] == "")
        if row["x_m"]:
            allowed_m = 5 * np.sqrt(fix["cov_m2"][0] + fix["cov_m2"][2])
            assert np.hypot(fix["x_m"] - float(row["x_m"]), fix["y_m"] - float(row["y_m"])) < allowed_m
    found = [(fix, row) for (_, fix), row in zip(fixes, table(tmp_path / "truth.csv"), strict=True) if row["x_m"]]
    error_m = np.array([[fix[axis] - float(row[axis]) for axis in ("x_m", "y_m")] for fix, row in found])
    assert 0.7 < honesty(error_m, np.array([fix["cov_m2"] for fix, _ in found]))[1] < 2.5
    present = np.load(tmp_path / "h.npy").any(axis=(2, 3))
    assert present.ravel().tolist() == [fix["status"] != "absent" for _, fix in fixes]


def test_replay_keeps_what_it_can_and_says_what_it_cannot(tmp_path):
    recording = record(tmp_path, scenario_with(), 5)
    samples = np.fromfile(data := tmp_path / "iq.sigmf-data", "<c8")
    samples[800] = np.nan
    samples[2 * 768 : 3 * 768] = samples[2 * 768 : 3 * 768].view("f4").clip(-5e-4, 5e-4).view("c8")
    samples[:-100].tofile(data)
    done = finish("rx-pipeline", "replay", *recording)
    bodies = [json.loads(line) for line in done.stdout.splitlines()]
    assert [(body["seq"], body.get("rejected")) for body in bodies] == [
        (0, None),
        (1, "not-finite"),
        (2, None),
        (3, None),
    ]
    assert [bool(body.get("clipped")) for body in bodies] == [False, False, True, False]
    assert all(word in done.stderr for word in ("last frame is cut off", "NaN", "clipped"))


def test_a_failed_replay_destroys_nothing(tmp_path):
    (recording := tmp_path / "zeros.cf32").write_bytes(bytes(20_000))
    (out := tmp_path / "out").write_text("precious")
    for options, cause in (
        (["--out", out], "all-zero"),
        (["--csi", out], "all-zero"),
        (["--out", recording], "an input"),
    ):
        done = finish("rx-pipeline", "replay", recording, "--scenario", "demo", *options)
        assert (done.returncode, cause in done.stderr.splitlines()[-1]) == (2, True)
    assert {path.name: path.stat().st_size for path in tmp_path.iterdir()} == {"zeros.cf32": 20_000, "out": 8}


def test_a_bad_scenario_gets_one_line(tmp_path):
    (path := tmp_path / "bad.toml").write_text("[radio]\ncarier_hz = 1")
    done = finish("rx-pipeline", "run", "--scenario", path)
    expected = f"rx-pipeline: error: {path}: radio.carier_hz: unknown key; did you mean carrier_hz?\n"
    assert (done.returncode, done.stdout, done.stderr) == (2, "", expected)


@pytest.mark.parametrize(("settings", "expected_s"), [({}, [4e-9, 2.5e-8]), (SEARCH, [0, 2.1e-8])])
def test_calibrate_recovers_the_offsets_within_its_stated_error(tmp_path, settings, expected_s):
    assumed = scenario_with(settings, {"radio.cyclic_prefix": 24})
    guides = [
        {**guide.model_dump(), "delay_offset_s": s} for guide, s in zip(assumed.waveguides, [4e-9, 2.5e-8], strict=True)
    ]
    meta, *_ = record(tmp_path, scenario_with(settings, {"radio.cyclic_prefix": 24, "waveguide": guides}), 100)
    path = write_scenario(assumed, tmp_path / "assumed.toml")
    done = finish("rx-pipeline", "calibrate", meta, "--scenario", path, "--user", "u3", "--position", -2, 2.3)
    assert "warning" not in done.stderr
    for line, true_s in zip(done.stdout.splitlines()[1:], expected_s, strict=True):
        error_s = float(line.split("±")[1].split()[0])
        assert abs(tomllib.loads(line)["delay_offset_s"] - true_s) <= 4 * error_s < 4e-11
    assert "wrong position" in finish("rx-pipeline", "calibrate", meta, "--scenario", path, "--position", -5, -6).stderr


def test_plan(tmp_path):
    done = finish("rx-pipeline", "plan", "--scenario", "scheme1", "--plot", tmp_path / "map.png")
    assert all(word in done.stdout for word in ("median", "worst", "mirror ambiguity"))
    assert (tmp_path / "map.png").read_bytes().startswith(b"\x89PNG")
    assert "echoes" not in done.stdout.replace("room for echoes", "")
    done = finish("rx-pipeline", "plan", "--scenario", "room", "--plot", tmp_path / "map.svg")
    assert "leave out echoes" in done.stdout
    colour_bar = (tmp_path / "map.svg").read_text("utf-8").partition('id="axes_2"')[2]
    assert len(re.findall(r"<!-- [\d.]+ -->", colour_bar)) >= 5


@pytest.mark.parametrize("program", ["rx-pipeline", "sim-source"])
def test_version(program):
    assert finish(program, "--version").stdout == f"rx-pipeline {version('rx-pipeline')}\n"


def test_a_sweep_is_seeded_and_follows_the_bound(tmp_path):
    key = "simulation.tx_power_dbm"
    for folder in "ab":
        options = "--key", key, "--values", "0,20", "--frames", 100, "--out", tmp_path / folder
        assert finish("sim-source", "sweep", "--scenario", "scheme3", *options).returncode == 0
    rows = table(tmp_path / "a" / f"{key}.csv")
    assert rows == table(tmp_path / "b" / f"{key}.csv")
    gaps = {
        (r["method"], r["delays"], r[key]): float(r["channel_nmse_db"]) - float(r["channel_bound_db"]) for r in rows
    }
    assert abs(gaps["refined", "bpvi", "20"]) < 0.5
    assert gaps["paper", "omp", "20"] > gaps["paper", "omp", "0"] + 10  # OMP's floor
    assert (tmp_path / "a" / f"{key}.png").read_bytes().startswith(b"\x89PNG")


def test_a_study_by_name(tmp_path):
    assert finish("sim-source", "sweep", "loss", "--frames", 3, "--out", tmp_path).returncode == 0
    bounds_m = [float(row["position_bound_m"]) for row in table(tmp_path / "loss.csv")[:4]]
    assert bounds_m == sorted(set(bounds_m))
    assert finish("sim-source", "sweep", "los").returncode == 2


def test_bench_reports_everything(tmp_path, monkeypatch, capsys):
    cases = measure._cases(load_scenario("scheme2"))
    assert len(cases) == 6
    one = {"room, free clocks": cases["room, free clocks"]}  # each takes seconds, and is run alike
    monkeypatch.setattr(measure, "_cases", lambda _: one)
    app(["bench", "--json", "--seconds", "1", "--plot", str(tmp_path / "b.png")], standalone_mode=False)
    summary = json.loads(capsys.readouterr().out)
    assert list(summary["cases"]) == list(one)
    assert summary["cases"]["room, free clocks"]["us"]["echoes"]["p99"] > 0
    for case in summary["cases"].values():
        assert {"decode", "demod", "ep", "delays", "locate", "publish", "total", "source to subscriber"} <= set(
            case["us"]
        )
        assert all(list(row.values()) == sorted(row.values()) for row in case["us"].values())
    assert {"lossless_rate_hz", "peak_memory_mb", "latency_ratio", "rate_ratio", "esprit_ratio"} <= set(summary)


def test_latency_counts_from_when_a_frame_was_due():
    sent_ns = [0, 5_000_000, 5_000_000, 5_000_000]  # the source stalled for 4 ms
    bodies = [
        {"seq": seq, "t_ns": t_ns, "decode_us": 1, "last_publish_us": 2, "stage_us": {"ep": 4}}
        for seq, t_ns in enumerate(sent_ns)
    ]
    times_us = frame_times_us(bodies, np.add(sent_ns, 100_000), rate_hz=1000)
    assert (times_us["source to subscriber"].tolist(), times_us["total"].tolist()) == ([100, 4100, 3100], [7] * 3)


def test_the_yardstick_really_finds_delays():
    batch = simulate(scenario := load_scenario("scheme2"), 1)
    found = np.sort(esprit_delays(least_squares_channels(scenario, batch.samples[0]), 3))
    np.testing.assert_allclose(found, np.sort(batch.paths.delay_s.reshape(4, 2, 3) * 1e8), atol=0.05)


def test_a_closed_pipe_does_not_cost_the_channels(tmp_path):
    words = command("rx-pipeline", "replay", *record(tmp_path, scenario_with(), 200), "--csi", tmp_path / "h.npy")
    with subprocess.Popen(words, stdout=subprocess.PIPE) as process:
        process.stdout.close()
    assert (process.returncode, len(np.load(tmp_path / "h.npy"))) == (0, 200)


@pytest.mark.parametrize("address", ["127.0..1:8080", "127.0.0.1:99999", "port"])
def test_a_malformed_address_gets_one_line(address):
    done = finish("rx-pipeline", "view", free_endpoint(), "--listen", address)
    assert (done.returncode, done.stderr.count("\n")) == (2, 1)


SITE = """# Hall B
[Radio]
carrier_hz = 28e9  # licence 17
sample_rate_hz = 100e6
subcarriers = 32
cyclic_prefix = 16
frame_rate_hz = 10
[pilots]
symbols = 8
[area]
x_m = [-8, 8]
y_m = [-8, 8]
[[waveguide]]  # west
sink_m = [-10, -10, 3]
antennas_m = [[-10, -5, 3], [-10, 0, 3], [-10, 5, 3]]
Delay_Offset_S = 1e-9  # the long cable
fault = { delay_s = 2e-9 }
[[waveguide]]
sink_m = [-10, 10, 3]
antennas_m = [[-5, 10, 3], [0, 10, 3], [5, 10, 3]]
[[user]]
id = "a\\u001b[2J"
waypoints_m = [[-6, -6], [6, -6], [6, 6], [-6, 6]]
speed_m_s = 5
"""


def test_check_calibrate_and_check_again(tmp_path):
    (site := tmp_path / "hall.toml").write_text(SITE)
    finish("sim-source", "record", walk := tmp_path / "walk", "--scenario", site, "--frames", 96)
    done = finish("rx-pipeline", "check", walk, "--scenario", site, "--json", "--plot", tmp_path / "profiles.png")
    (finding,) = json.loads(done.stdout)["findings"]
    assert (done.returncode, finding["kind"], finding["waveguides"]) == (1, "delay-offset", [1])
    assert (tmp_path / "profiles.png").read_bytes().startswith(b"\x89PNG")
    assert "delay-offset" in finish("rx-pipeline", "replay", walk, "--scenario", site).stderr

    done = finish("rx-pipeline", "calibrate", walk, "--scenario", site, "--out", new := tmp_path / "new.toml")
    assert "before" in done.stdout
    assert [line for line in SITE.splitlines() if line not in new.read_text()] == [
        "Delay_Offset_S = 1e-9  # the long cable"
    ]
    assert "# the long cable" in new.read_text()
    scenario = load_scenario(new)
    assert (scenario.name, scenario.waveguides[0].delay_offset_s) == ("hall", pytest.approx(3e-9, abs=5e-11))
    done = finish("rx-pipeline", "check", walk, "--scenario", new)
    assert (done.returncode, "Nothing is wrong" in done.stdout, "SNR" in done.stdout) == (0, True, True)
    assert "\x1b" not in done.stdout


def test_check_and_calibrate_refuse_what_they_cannot_use(tmp_path):
    recording = record(tmp_path, scenario_with({"waveguide.1.fault.swapped_iq": True}), 20)
    (out := tmp_path / "out.toml").write_text("precious")
    for words, cause in (
        (["calibrate", *recording, "--out", out], "I and Q seem swapped"),
        (["calibrate", *recording], "give --out"),
        (["check", "--scenario", "demo"], "a recording or --source"),
    ):
        done = finish("rx-pipeline", *words)
        assert (done.returncode, cause in done.stderr, out.read_text()) == (2, True, "precious")
