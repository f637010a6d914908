import re
import subprocess
import sys
from pathlib import Path

import numpy as np

from tests.running import packed, pos

EXAMPLES = Path(__file__).parents[1] / "examples"


def output(name):
    return subprocess.run([sys.executable, EXAMPLES / name], capture_output=True, text=True, check=True).stdout


def test_own_estimator():
    theirs, ours = np.array(re.findall(r"(-?[\d.]+) (?:cm|dB)", output("own_estimator.py")), float).reshape(2, 3)
    assert theirs[0] < 20  # its grid has steps of 10 cm
    assert abs(ours[1]) < 1 < theirs[1]
    assert ours[2] + 9 < theirs[2] < -29  # seven unknowns for 64 values gain 9.6 dB


def test_sweep_power():
    power_dbm, error_cm, bound_cm = np.loadtxt(output("sweep_power.py").splitlines()[1:]).T
    np.testing.assert_allclose(error_cm, bound_cm, rtol=0.1)
    np.testing.assert_allclose(bound_cm * 10 ** (power_dbm / 20), bound_cm[1], rtol=0.02)


def test_zone_alarm(lab):
    command = [sys.executable, EXAMPLES / "zone_alarm.py", lab.results]
    alarm = lab.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    lab.callback(alarm.kill)
    receiver = lab.publisher()

    def user(name, x_m, status="ok"):
        return {"id": name, "status": status, "x_m": x_m, "y_m": 0, "cov_m2": [1, 0, 1], "snr_db": 9}

    receiver.send_multipart(packed(pos("hall", 0, user("a", 0, "degraded"), user("b", 5), user("c", 3), user("d", 0))))
    assert [alarm.stdout.readline()[:11] for _ in "cd"] == ["'c' entered", "'d' entered"]
    receiver.send_multipart(packed(pos("hall", 1, user("c", 4.1), user("d", 5))))
    assert alarm.stdout.readline() == "'d' left the zone\n"
