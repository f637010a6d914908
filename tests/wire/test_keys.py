import logging
import shutil

import pytest

from rx_pipeline import BadInput, subscribe
from rx_pipeline.wire import sockets
from rx_pipeline.wire.addresses import is_loopback
from rx_pipeline.wire.keys import create_keys
from tests.running import finish


def test_only_listed_clients_hear_anything_on_either_link(lab, tmp_path):
    keys, stranger = tmp_path / "keys", tmp_path / "others" / "eve"
    assert finish("rx-pipeline", "keys", keys, "--client", "alice").returncode == 0
    create_keys(stranger.parent, ["eve"])
    for server in "source.key", "receiver.key":  # public keys are no secret
        shutil.copy(keys / "alice" / server, stranger)
    lab.simulator("--keys", keys / "source")
    lab.receiver("--keys", keys / "receiver")
    assert next(subscribe(lab.results, keys=keys / "alice", timeout_s=180)).users[0].status == "ok"
    for folder in None, stranger:
        with pytest.raises(TimeoutError):
            next(subscribe(lab.results, keys=folder, timeout_s=1))
    for folder, admitted in (None, False), (keys / "alice", False), (keys / "receiver", True):
        with sockets.Inlet(lab.source, [b""], folder, "source") as inlet:
            assert any(inlet.receive() for _ in range(200 if admitted else 20)) == admitted


def test_keys_are_private_and_never_replaced(tmp_path):
    create_keys(keys := tmp_path / "keys", ["alice"])
    before = {path: path.read_bytes() for path in keys.rglob("*.key*")}
    create_keys(keys, ["bob"])
    assert before == {path: path.read_bytes() for path in before}
    assert sorted(path.stem for path in (keys / "receiver/clients").iterdir()) == ["alice", "bob"]
    assert {path.stat().st_mode & 0o077 for path in [keys, *keys.rglob("*")]} == {0}


def test_bad_keys_and_names_are_refused(tmp_path):
    with pytest.raises(BadInput, match="cannot name a client"):
        create_keys(tmp_path, ["../up"])
    create_keys(tmp_path, ["alice"])
    (tmp_path / "receiver/clients/alice.key").write_text('curve\n    public-key = "short"\n')
    with pytest.raises(BadInput, match=r"alice\.key: the key is damaged"):
        sockets.Outlet("tcp://127.0.0.1:*", tmp_path / "receiver", 1)


def test_binding_beyond_loopback_without_keys_warns(tmp_path, caplog, monkeypatch):
    hosts = "127.0.0.1", "localhost", "[::1]", "*", "0.0.0.0", "eth0", "127.0.0.1.example.org"
    assert [is_loopback(host) for host in hosts] == [True] * 3 + [False] * 4
    monkeypatch.setattr(sockets, "is_loopback", lambda host: False)  # the test itself stays on loopback
    create_keys(tmp_path, [])
    for keys, warnings in (tmp_path / "receiver", 0), (None, 1):
        with caplog.at_level(logging.WARNING), sockets.Outlet("tcp://127.0.0.1:*", keys, 1):
            assert caplog.text.count("anyone who can reach") == warnings
