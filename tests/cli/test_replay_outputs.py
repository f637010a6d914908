import json
import re

import numpy as np
import pytest

from rx_pipeline.output.results import json_line
from rx_pipeline.recordings.review import read_truth
from tests.cli.test_commands import record, table
from tests.helpers import scenario_with
from tests.running import finish


def test_csv_a_plot_and_the_errors(tmp_path):
    names = {"user.1.id": "=1+1", "user.2.id": "_$é$", "simulation.silent_users": 1}
    recording = record(tmp_path, scenario_with(names, base="demo"), 30)
    done = finish("rx-pipeline", "replay", *recording, "--out", tmp_path / "o.CSV", "--plot", tmp_path / "o.svg")
    pairs = list(zip(table(tmp_path / "o.CSV"), table(tmp_path / "truth.csv"), strict=True))
    assert all((ours["seq"], ours["user"]) == (true["seq"], true["user"]) for ours, true in pairs)
    errors_cm = [
        100 * np.hypot(*(float(ours[axis]) - float(true[axis]) for axis in ("x_m", "y_m")))
        for ours, true in pairs
        if ours["user"] == "'=1+1" and true["x_m"]
    ]
    said_cm = float(re.search(r"=1\+1: fixes median ([\d.]+) cm", done.stderr)[1])
    assert said_cm == pytest.approx(np.median(errors_cm), abs=0.006)
    assert "user _$é$" in (tmp_path / "o.svg").read_text("utf-8")
    assert finish("rx-pipeline", "replay", *recording, "--out", tmp_path / "truth.csv").returncode == 2


@pytest.mark.parametrize(
    ("text", "expected_m"),
    [
        ("\ufeffUser;Seq;x_m;y_m\r\nu2;7;1,5;2\r\nu1;7;;\r\n", [[1.5, 2]]),
        ('seq, user, x_m, y_m\n7.0, "u2", 1.5, 2\n', [[1.5, 2]]),
        ("seq,user,x_m,y_m\n7, u3,3,4\n", [[3, 4]]),
    ],
)
def test_truth_from_a_spreadsheet_is_read(tmp_path, text, expected_m):
    (tmp_path / "truth.csv").write_bytes(text.encode())
    who, where_m = read_truth(tmp_path, scenario_with({"user.1.id": " u3"}))
    assert (who[0, 0], who[0, 1] < 2, where_m.tolist()) == (7, True, expected_m)


@pytest.mark.parametrize(
    ("text", "cause"),
    [("seq,x_m,y_m\n1,2,3\n", "lacks user"), ("", "lacks seq"), ("seq,user,x_m,y_m\n0.5,u1,1,1\n", "line 2")],
)
def test_another_table_is_left_out_with_its_cause(tmp_path, caplog, text, cause):
    (tmp_path / "truth.csv").write_text(text)
    assert read_truth(tmp_path, scenario_with()) is None
    assert cause in caplog.text


@pytest.mark.parametrize("text", ["plain", 'é"\x9b\x1b😀\u2028', "\udcff"])
def test_a_json_line_is_ascii_and_exact(text):
    line = json_line(body := {"site": text, "x_m": 0.1 + 0.2, "y_m": None})
    assert (json.loads(line), line.isascii(), line.count("\n")) == (body, True, 1)
