import re
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rx_pipeline import BadInput, load_scenario
from rx_pipeline.bench.rig import write_scenario
from rx_pipeline.model.loading import BUILT_IN, parse_scenario
from tests.helpers import scenario_with

TEXT = BUILT_IN["scheme2"].read_text().replace('"u1"', '"Zoë 北"')


def load(tmp_path, data):
    (path := tmp_path / "hall.toml").write_bytes(data if isinstance(data, bytes) else data.encode())
    return load_scenario(path)


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_scenarios_load_and_survive_being_written(name, tmp_path):
    scenario = load_scenario(name)
    assert scenario.name == name
    assert load_scenario(write_scenario(scenario, tmp_path / "copy.toml")).model_dump() == scenario.model_dump()


@pytest.mark.parametrize(
    "data",
    [
        TEXT.encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-be"),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("[radio]", "[Radio]").replace("symbols", "SYMBOLS"),
        TEXT.replace("= 32", "= 32.0").replace("= 28e9", '= "28e9"'),
        TEXT.replace("symbols = 8", 'symbols = "8"\nsequence = " Zadoff-Chu"'),
    ],
    ids=["mark", "utf-16", "unmarked", "crlf", "case", "numbers", "words"],
)
def test_files_as_people_save_them_equal_the_clean_one(tmp_path, data):
    assert load(tmp_path, data) == load(tmp_path, TEXT)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("cyclic_prefix = 16", "cyclic_prefix = 8", "radio.cyclic_prefix: .* use at least 15"),
        ("subcarriers", "subcarier", r"radio.subcarier: unknown key; did you mean subcarriers\?"),
        ('"u3"', '"u2"', "user.id: 'u2' is a duplicate"),
        ("symbols = 8", "symbols = 3", "pilots.symbols: .* use at least 4"),
        ("symbols = 8", "symbols = 8\nlength = 5", "pilots.length: 5 separates at most 3 users"),
        ("symbols = 8", "symbols = 8\nlength = 33", "33 is not a prime"),
        ("symbols = 8", "symbols = 8\nSymbols = 9", "appears twice"),
        ("= 32", "= 32.5", "radio.subcarriers: should be a valid integer"),
        ("= 32", "= true", "radio.subcarriers: should be a number"),
        ("= 32", "= 33", "radio.subcarriers: should be a multiple of 2"),
        ("= 28e9", "= nan", "radio.carrier_hz"),
        ("x_m = [-8, 8]", "x_m = [8, -8]", r"area.x_m: .* write \[least, most\]"),
        ("version = 1", "version = 2", "version"),
        ("[radio]", "[radio", "not valid TOML"),
        ("sample_rate_hz", "bandwidth_hz", r"radio.bandwidth_hz: unknown key; did you mean sample_rate_hz\?"),
        ("carrier_hz", "center_freq", r"did you mean carrier_hz\?"),
        ("carrier_hz", "carrier_ghz", r"did you mean carrier_hz\?"),
        ('id = "u2"', 'name = "u2"', r"user\[2\].name: unknown key; did you mean id\?"),
        ("symbols = 8", "symbols = 8\nechoes = true", r"receiver.echoes\? That belongs in \[receiver\]"),
        ("symbols = 8", "symbols\xa0= 8", r"line 11, column 8 has U\+00A0 \(no-break space\); type a plain space"),
        ("symbols = 8", "\u200bsymbols = 8", r"column 1 has U\+200B .*; delete it"),
        ("x_m = [-8, 8]", "x_m = [\u22128, 8]", r"U\+2212 \(minus sign\)"),
        ('"u3"', "\u201cu3\u201d", r'U\+201C .*; type a plain "'),
    ],
)
def test_a_bad_scenario_names_file_key_and_cure(tmp_path, old, new, message):
    with pytest.raises(BadInput, match=f"^{re.escape(str(tmp_path))}/hall.toml: .*{message}"):
        load(tmp_path, TEXT.replace(old, new))


def test_too_few_antennas():
    with pytest.raises(BadInput, match="2 antennas are too few to fix a position"):
        scenario_with({"waveguide": [{"sink_m": [-10, -10, 3], "antennas_m": [[-10, -5, 3], [-10, 0, 3]]}]})


def test_a_code_page_is_refused_not_guessed(tmp_path):
    with pytest.raises(BadInput, match="save the file as UTF-8"):
        load(tmp_path, TEXT.replace(" 北", "").encode("cp1252"))


def test_a_missing_file_lists_the_built_in_ones():
    with pytest.raises(BadInput, match=r"no such file.*scheme1"):
        load_scenario("schema1")


@pytest.mark.parametrize(
    "absurd",
    [
        {"radio.subcarriers": 10**12},
        {"radio.subcarriers": 8192, "pilots.symbols": 256},
        {"radio.frame_gap": 10**15},
        {"area.x_m": [-1e7, 1e7]},
        {"pilots.length": 2**61 - 1},
    ],
)
def test_absurd_sizes_are_refused_without_allocating(absurd):
    tracemalloc.start()
    with pytest.raises(BadInput):
        scenario_with(absurd)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


VALUES = st.recursive(st.floats() | st.integers() | st.booleans() | st.text(max_size=4), st.lists, max_leaves=6)
DUMP = load_scenario("real-radio").model_dump(by_alias=True)
TABLES = {name: table[0] if isinstance(table, list) else table for name, table in DUMP.items()}
KEYS = [f"{name}.{key}" for name, table in TABLES.items() if isinstance(table, dict) for key in table]


@given(st.dictionaries(st.sampled_from(KEYS), VALUES, min_size=1, max_size=2))
def test_any_value_loads_or_gets_one_line(changes):
    try:
        assert load_scenario("real-radio", changes).radio.subcarriers % 2 == 0
    except BadInput as error:
        assert str(error).startswith("real-radio: ")
        assert "\n" not in str(error)


@given(st.integers(0, len(TEXT)), st.integers(0, 20), st.text(max_size=5))
def test_any_edit_loads_or_is_bad_input(start, length, inserted):
    try:
        assert parse_scenario(TEXT[:start] + inserted + TEXT[start + length :], Path("x.toml")).users
    except BadInput as error:
        assert str(error).startswith("x.toml: ")


@pytest.mark.parametrize(
    ("old", "new", "asked"),
    [
        ("= 100e6", "= 400", "sample_rate_hz: 400 is in hertz; did you mean 400e6 (MHz)"),
        ("= 28e9", "= 28", "28e9 (GHz)"),
        ("= 28e9", "= 28e6", "under half the sample rate"),
        ("[pilots]", "[simulation]\nnoise_dbm = 90\n[pilots]", "did you mean -90?"),
    ],
)
def test_a_likely_slip_of_the_unit_loads_with_one_warning(tmp_path, caplog, old, new, asked):
    load(tmp_path, TEXT)
    load_scenario(load(tmp_path, TEXT.replace(old, new)), {"simulation.seed": 1})
    assert [asked in message for message in caplog.messages] == [True]


def test_changes_equal_an_edited_file_and_leave_the_original_alone(tmp_path):
    original, people = load(tmp_path, TEXT), [{"id": "a"}]
    changes = {"radio.subcarriers": np.int64(64), "area.x_m": np.array([-7, 8]), "user.3.id": "x"}
    text = TEXT.replace("= 32", "= 64").replace("x_m = [-8", "x_m = [-7").replace('"u3"', '"x"')
    assert load_scenario(original, changes) == load(tmp_path, text) != original
    assert load_scenario(original, {"user": people, "user.id": "b"}).users[0].id != people[0]["id"]


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("subcarriers", r"radio.subcarriers\? That belongs in \[radio\]"),
        ("radio.tx_power_dbm", r"simulation.tx_power_dbm\?"),
        ("simulator.tx_power_dbm", r"no table 'simulator'; did you mean simulation.tx_power_dbm\?"),
        ("waveguides.loss_per_m", r"did you mean waveguide.loss_per_m\?"),
        ("waveguide.2.delay_s", r"waveguide.fault.delay_s\?"),
        ("waveguide.3.loss_per_m", "numbered 1 to 2"),
        ("simulation.room.reflection", "set all its keys at once"),
        ("radio.cyclic_prefix", "use at least 15"),
    ],
)
def test_a_wrong_change_names_the_right_table(key, message):
    with pytest.raises(BadInput, match=message):
        load_scenario("scheme2", {key: 1})
