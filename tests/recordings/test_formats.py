"""The same samples in each format that people have."""

import gzip
import json
import tarfile
import tracemalloc
import zipfile
from contextlib import ExitStack
from hashlib import sha512

import numpy as np
import pytest
import sigmf
from scipy.io import savemat, wavfile

from rx_pipeline import BadInput
from rx_pipeline.recordings.reader import Recording
from tests.helpers import SEARCH, scenario_with
from tests.recordings.test_reader import PARTS, SAMPLES, SCENARIO, read, write

TYPES = {"fc32 cfile CF32": "<f4", "fc64": "<f8", "sc16 cs16": "<i2", "cs8 sc8": "i1", "cu8": "u1", "cs32": "<i4"}


def read_as(paths, datatype=None, scenario=SCENARIO):
    with ExitStack() as files:
        return np.hstack([samples for _, samples in Recording(paths, scenario, files, datatype).blocks()])


def channels(folder, parts=PARTS, starts=(0, 0), key="global_index"):
    metas = []
    for guide, start in enumerate(starts):
        where = {"offset": start, "captures": [{"sample_start": start}]} if key == "offset" else {}
        where = where or {"captures": [{"sample_start": 0, key: start}]}
        data = parts[start - min(starts) :, guide].astype("<f4").tobytes()
        metas.append(write(folder, data, name=f"ch{guide}", num_channels=1, **where))
    return metas


@pytest.mark.parametrize(("suffix", "part"), [(name, part) for names, part in TYPES.items() for name in names.split()])
def test_headerless_files_by_their_suffix(tmp_path, suffix, part):
    (PARTS + 128 * (part == "u1")).astype(part).tofile(path := tmp_path / f"x.{suffix}")
    np.testing.assert_array_equal(read(path), SAMPLES)


def test_uhds_files_need_a_datatype(tmp_path):
    paths = [tmp_path / f"x_ch{guide}.dat" for guide in range(2)]
    for guide, path in enumerate(paths):
        PARTS[:, guide].astype("<i2").tofile(path)
    with pytest.raises(BadInput, match="give --datatype"):
        read(*paths)
    for datatype in "ci16_le", "sc16", "short":
        np.testing.assert_array_equal(read_as(paths, datatype), SAMPLES)


@pytest.mark.parametrize("array", [SAMPLES, SAMPLES.T, SAMPLES.T.copy(), SAMPLES.reshape(2, 5, 10).swapaxes(0, 1)])
def test_arrays_either_way_round(tmp_path, array):
    np.save(tmp_path / "x.npy", array)
    savemat(tmp_path / "x.mat", {"rate": 1e8, "y": array, "note": "text"})
    for name in "x.npy", "x.mat":
        np.testing.assert_array_equal(read(tmp_path / name), SAMPLES)


@pytest.mark.parametrize("part", ["i2", "i4", "f4"])
def test_wav_has_a_pair_of_channels_for_each_waveguide(tmp_path, part):
    wavfile.write(tmp_path / "x.wav", 10**8, PARTS.reshape(-1, 4).astype(part))
    np.testing.assert_array_equal(read(tmp_path / "x.wav"), SAMPLES)


@pytest.mark.parametrize("suffix", ["gz", "xz", "zip"])
def test_compressed_archives_by_the_sigmf_package(tmp_path, suffix):
    pytest.importorskip("sigmf", minversion="1.10", reason="older ones do not compress")
    sigmf.sigmffile.fromfile(write(tmp_path)).archive(str(path := tmp_path / f"made.sigmf.{suffix}"))
    assert path.read_bytes()[:2] == {"gz": b"\x1f\x8b", "xz": b"\xfd7", "zip": b"PK"}[suffix]
    np.testing.assert_array_equal(read(path), SAMPLES)


def test_a_collection_and_a_data_file_beside_its_meta_file(tmp_path, caplog):
    streams = [{"name": path.stem, "hash": sha512(path.read_bytes()).hexdigest()} for path in channels(tmp_path)]
    (path := tmp_path / "all.sigmf-collection").write_text(json.dumps({"collection": {"core:streams": streams}}))
    np.testing.assert_array_equal(read(path), SAMPLES)
    write(tmp_path).with_suffix(".sigmf-data").rename(tmp_path / "iq.bin")
    np.testing.assert_array_equal(read(tmp_path / "iq.bin"), SAMPLES)
    assert not caplog.messages


@pytest.mark.parametrize("key", ["global_index", "offset"])
def test_channels_that_start_apart_are_lined_up(tmp_path, key):
    parts = np.random.default_rng(0).integers(-99, 99, (900, 2, 2))
    metas, samples = channels(tmp_path, parts, (1007, 1000), key), (parts @ [1, 1j]).T
    np.testing.assert_array_equal(read_as(metas, scenario=scenario_with(SEARCH)), samples[:, 7:])
    np.testing.assert_array_equal(read_as(metas), samples[:, 384:])  # aligned frames stay aligned


@pytest.mark.parametrize(("frequency_hz", "warnings"), [(28e9, 0), (2.4e9, 1)])
def test_another_carrier_gets_a_warning(tmp_path, caplog, frequency_hz, warnings):
    read(write(tmp_path, captures=[{"sample_start": 0, "frequency": frequency_hz}]))
    assert sum("core:frequency" in message for message in caplog.messages) == warnings


def test_an_archive_that_unpacks_to_far_more_is_refused(tmp_path):
    (entry := tarfile.TarInfo("iq.sigmf-data")).size = 2**40
    (tmp_path / "claims.sigmf.gz").write_bytes(gzip.compress(entry.tobuf() + bytes(2**20)))
    with zipfile.ZipFile(tmp_path / "zeros.sigmf.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("iq.sigmf-data", bytes(2**26 + 1))
    for name in "claims.sigmf.gz", "zeros.sigmf.zip":
        with pytest.raises(BadInput, match="unpacks to over 100 times"):
            read(tmp_path / name)


@pytest.mark.parametrize("name", ["x.npy", "x.mat", "x.wav", "x.sigmf.gz", "x.zip", "x.sigmf-collection"])
@pytest.mark.parametrize("content", [b"", b"PK\3\4" + bytes(range(256)), b"\x1f\x8b" + bytes(300)])
def test_a_damaged_file_is_refused_by_name(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(BadInput, match=name):
        read(tmp_path / name)


@pytest.mark.parametrize("name", ["x.npy", "x.wav", "x.sigmf.gz"])
def test_long_files_are_streamed(tmp_path, name):
    zeros = np.zeros((2**21, 4), "f4")
    np.save(tmp_path / "x.npy", zeros.view("c8"))
    wavfile.write(tmp_path / "x.wav", 10**8, zeros)
    with tarfile.open(tmp_path / "x.sigmf.gz", "w:gz", compresslevel=1) as archive:
        for path in (meta := write(tmp_path, zeros.tobytes())), meta.with_suffix(".sigmf-data"):
            archive.add(path, path.name)
    tracemalloc.start()
    with ExitStack() as files:
        count = sum(samples.shape[1] for _, samples in Recording([tmp_path / name], SCENARIO, files).blocks())
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert (count, peak_bytes < zeros.nbytes / 3) == (2**21, True)
