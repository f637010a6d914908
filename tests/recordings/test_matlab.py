"""Large complex arrays, which are read without SciPy."""

import struct

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from rx_pipeline import BadInput
from rx_pipeline.recordings.matlab import load_mat
from tests.helpers import noise

LARGE = noise(np.random.default_rng(0), 129, 131)


@pytest.mark.parametrize("options", [{}, {"do_compression": True}, {"format": "4"}])
def test_it_gives_what_was_saved(tmp_path, options):
    arrays = {"note": "text", "h": LARGE.astype("c8"), "real": LARGE.real, "left": LARGE, "a_longer_name": 2 * LARGE}
    savemat(tmp_path / "a.mat", arrays | {"zeros": 0 * LARGE}, **options)
    loaded = load_mat(tmp_path / "a.mat", ["a_longer_name", "h", "real", "zeros"])
    assert not loaded.pop("zeros").any()
    for name, array in loaded.items():
        np.testing.assert_array_equal(array, arrays[name], strict=True)


@pytest.mark.parametrize(("order", "mark"), [("<", b"\0\1IM"), (">", b"\1\0MI")])
def test_whole_numbers_that_matlab_keeps_in_short_types(tmp_path, order, mark):
    def element(form, values, kind):
        data = np.asarray(values).astype(order + kind).tobytes("F")
        return struct.pack(order + "II", form, len(data)) + data + bytes(-len(data) % 8)

    h = (300 * LARGE.real).round() + 1j * np.abs(30 * LARGE.imag).round()
    head = element(6, [0x806, 0], "u4") + element(5, h.shape, "i4") + element(1, [ord("h")], "i1")
    matrix = element(14, list(head + element(3, h.real, "i2") + element(2, h.imag, "u1")), "u1")
    (path := tmp_path / "a.mat").write_bytes(b"MATLAB 5.0 MAT-file".ljust(124) + mark + matrix)
    np.testing.assert_array_equal(loadmat(path)["h"], h)
    np.testing.assert_array_equal(load_mat(path, ["h"])["h"], h)


@pytest.mark.parametrize(
    ("packed", "damage"),
    [(False, lambda data: data[:-99]), (True, lambda data: data[:-99]), (True, lambda data: data[:-4] + bytes(4))],
    ids=["cut off", "compressed and cut off", "checksum"],
)
def test_damage_is_refused(tmp_path, packed, damage):
    savemat(path := tmp_path / "a.mat", {"h": LARGE}, do_compression=packed)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(BadInput, match="not readable as a MATLAB file"):
        load_mat(path, ["h"])
