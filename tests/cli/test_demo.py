import signal
import socket
import subprocess

import pytest

from rx_pipeline.bench.rig import write_scenario
from tests.helpers import site
from tests.running import finish, until


def ports_are_free():
    try:
        for port in 5555, 5556, 8080:
            socket.create_server(("127.0.0.1", port)).close()
    except OSError:
        return False
    return True


pytestmark = pytest.mark.skipif(not ports_are_free(), reason="something else is using the demo's ports")


def test_the_demo_prints_plain_lines_and_ends(tmp_path):
    done = finish("rx-pipeline", "demo", "--frames", 1500, cwd=tmp_path)
    assert done.returncode == 0
    assert "http://127.0.0.1:8080" in done.stdout
    assert done.stdout.splitlines()[-1].count("error") == 4
    assert "\x1b" not in done.stdout
    assert ports_are_free()


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 0), (signal.SIGKILL, -9)])
def test_the_demo_leaves_no_process_behind(lab, number, status):
    demo = lab.start("rx-pipeline", "demo", stdout=subprocess.PIPE)
    until(lambda: "demo frame" in demo.stdout.readline())
    demo.send_signal(number)
    assert demo.wait() == status
    until(ports_are_free, 10)


def test_what_only_the_simulator_refuses_is_bad_input(tmp_path):
    path = write_scenario(site({"user.time_offset_s": 1e-4}), tmp_path / "s.toml")
    done = finish("rx-pipeline", "demo", "--scenario", path)
    assert (done.returncode, "too long to simulate" in done.stderr) == (2, True)
