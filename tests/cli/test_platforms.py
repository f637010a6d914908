"""What Windows lacks, taken away here. `make lint` also checks the types as Windows would have them."""

import subprocess
import sys

import pytest
import zmq

from rx_pipeline import BadInput, subscribe
from rx_pipeline.cli.common import quiet_broken_pipe
from rx_pipeline.service.memory import peak_memory_mb
from rx_pipeline.wire.keys import create_keys

WITHOUT_UNIX = """
import importlib, pkgutil, sys
sys.modules.update(dict.fromkeys(["resource", "pwd", "grp", "termios"]))
import rx_pipeline, sim_source
for package in rx_pipeline, sim_source:
    for found in pkgutil.walk_packages(package.__path__, package.__name__ + "."):
        if not found.name.endswith(("__main__", "metrics")):  # prometheus_client has a guard of its own
            importlib.import_module(found.name)
"""


def test_every_module_imports_without_the_unix_ones():
    assert subprocess.run([sys.executable, "-c", WITHOUT_UNIX]).returncode == 0


def test_what_windows_cannot_do_is_said(monkeypatch, tmp_path, caplog):
    monkeypatch.setattr(zmq, "has", lambda feature: False)
    with pytest.raises(BadInput, match="has no ipc"):
        next(subscribe(f"ipc://{tmp_path}/socket"))
    create_keys(tmp_path, [])
    monkeypatch.setattr(sys, "platform", "win32")
    create_keys(tmp_path, [])
    assert (peak_memory_mb(), caplog.text.count("access rights")) == (None, 1)


def test_other_errors_are_not_taken_for_a_closed_pipe():
    with pytest.raises(PermissionError), quiet_broken_pipe():
        raise PermissionError
