"""What users stored with release 0.1.0 opens whole."""

import json
import tomllib

import numpy as np
import pytest
import zmq

from rx_pipeline import load_scenario, subscribe
from rx_pipeline.wire.parsing import parse_positions
from tests.helpers import DATA
from tests.running import finish

RELEASE = DATA / "release"
RESULTS = [json.loads(line) for line in (RELEASE / "results.jsonl").read_text().splitlines()]


def assert_holds(loaded, written):
    if isinstance(written, dict):
        for key, value in written.items():
            assert_holds(getattr(loaded, {"waveguide": "waveguides", "user": "users"}.get(key, key)), value)
    elif isinstance(written, list):
        for pair in zip(loaded, written, strict=True):
            assert_holds(*pair)
    else:
        assert loaded == written


def test_every_scenario_key_is_an_attribute():
    path = RELEASE / "scenario.toml"
    assert_holds(load_scenario(path), tomllib.loads(path.read_text("utf-8")))


def test_the_recording_gives_the_stored_results(tmp_path):
    csi = tmp_path / "channels.npy"
    done = finish("rx-pipeline", "replay", RELEASE, "--scenario", RELEASE / "scenario.toml", "--csi", csi)
    for stored, line in zip(RESULTS, done.stdout.splitlines(), strict=True):
        today = json.loads(line)
        assert stored.keys() <= today.keys()
        assert all(today[key] == stored[key] for key in ("v", "site", "seq", "t_ns", "clipped"))
        for old, new in zip(stored["users"], today["users"], strict=True):
            assert (old.keys() <= new.keys(), new["id"], new["status"]) == (True, old["id"], old["status"])
            deviation_m = np.sqrt(old["cov_m2"][0] + old["cov_m2"][2])
            assert (new["x_m"], new["y_m"]) == pytest.approx((old["x_m"], old["y_m"]), abs=deviation_m / 2)
    stored = np.load(RELEASE / "channels.npy")
    np.testing.assert_allclose(np.load(csi), stored, atol=0.02 * np.abs(stored).max())


def test_the_stored_results_parse_whole():
    for body in RESULTS:
        for fix, entry in zip(parse_positions(body).users, body["users"], strict=True):
            assert {key: getattr(fix, key) for key in entry} | {"track": fix.track._asdict()} == entry


def test_the_scenario_still_simulates_the_recording(tmp_path):
    finish("sim-source", "record", tmp_path, "--scenario", RELEASE / "scenario.toml", "--frames", len(RESULTS))
    today, stored = (np.fromfile(folder / "iq.sigmf-data", "<i2") for folder in (tmp_path, RELEASE))
    np.testing.assert_allclose(today, stored, atol=1)


def test_key_folders(lab, tmp_path):
    """The layout is written out here with fresh keys, so that the repository holds no secret."""
    pairs = {party: [key.decode() for key in zmq.curve_keypair()] for party in ("source", "receiver", "alice")}
    copies = {
        "source": ["clients/receiver"],
        "receiver": ["source", "clients/alice"],
        "alice": ["source", "receiver"],
    }
    for party, names in copies.items():
        (tmp_path / party / "clients").mkdir(parents=True)
        public, secret = pairs[party]
        text = 'metadata\ncurve\n    public-key = "{}"\n'
        (tmp_path / party / "own.key_secret").write_text(f'{text.format(public)}    secret-key = "{secret}"\n')
        for name in names:
            (tmp_path / party / f"{name}.key").write_text(text.format(pairs[name.rpartition("/")[2]][0]))
    lab.simulator("--keys", tmp_path / "source")
    lab.receiver("--keys", tmp_path / "receiver")
    assert next(subscribe(lab.results, keys=tmp_path / "alice", timeout_s=180)).site == "scheme2"
