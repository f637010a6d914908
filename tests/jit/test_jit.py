import math
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import rx_pipeline
from rx_pipeline.jit.compile import kernel
from rx_pipeline.jit.lanes import Array, Rows, at, conj, from_rows, phasor, put, to_rows, total, zero_rows
from rx_pipeline.jit.struct import Struct
from tests.helpers import noise


class Operands(Struct):
    left: Rows
    right: Rows
    scale: float
    results: Rows
    sums: Array


@kernel
def operate(work):
    for b in range(len(work.left)):
        left, right = work.left[b], work.right[b]
        work.results[0, b] = (left + right) * work.scale - conj(right) * left
        work.results[1, b] = phasor(left * 100.0)
        work.sums[0] += total(left * (1 - 2j))
    put(work.results[2], 11, at(work.left, 17))


def test_blocks_compute_as_numpy_does():
    left, right = noise(np.random.default_rng(0), 2, 21)
    work = Operands(to_rows(left), to_rows(right), 3, zero_rows(3, 21), np.zeros(1, complex))
    operate(work)
    mixed, turned, moved = from_rows(work.results, 21)
    np.testing.assert_allclose(mixed, (left + right) * 3 - right.conj() * left, atol=1e-13)
    np.testing.assert_allclose(turned, np.exp(100j * left.imag), atol=1e-10)
    np.testing.assert_array_equal(moved, np.eye(21)[11] * left[17])
    assert work.sums[0] == pytest.approx(left.sum() * (1 - 2j))


def test_fast_math_still_sees_nan_and_infinity():
    @kernel
    def is_finite(value):
        return math.isfinite(value)

    assert [is_finite(value) for value in (1.0, math.nan, math.inf)] == [True, False, False]


PROBE = """
import logging, numpy as np
logging.basicConfig(level=logging.INFO)
from rx_pipeline.stages.probe import twice
print(twice(3 + 4j))
"""
CALLER = """
from rx_pipeline.jit.compile import kernel
from rx_pipeline.numerics.linalg import power
@kernel
def twice(number):
    return 2 * power(number)
"""


@pytest.fixture
def run_copy(tmp_path):
    shutil.copytree(Path(rx_pipeline.__file__).parent, tmp_path / "rx_pipeline")
    (tmp_path / "rx_pipeline/stages/probe.py").write_text(CALLER)

    def run(cache):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(cache)}
        done = subprocess.run([sys.executable, "-c", PROBE], cwd=tmp_path, env=environment, capture_output=True)
        return float(done.stdout), done.stderr.decode()

    return run


def test_an_edit_to_a_callee_in_another_file_is_compiled_and_announced(tmp_path, run_copy):
    first, second = run_copy(tmp_path / "cache"), run_copy(tmp_path / "cache")
    assert (first[0], "compiling" in first[1], second) == (50, True, (50, ""))
    callee = tmp_path / "rx_pipeline/stages/linalg.py"
    callee.write_text(callee.read_text().replace("return number.real * number.real +", "return"))
    assert run_copy(tmp_path / "cache")[0] == 32


def test_kernels_run_without_a_writable_cache(tmp_path, run_copy):
    (tmp_path / "file").touch()
    result, log = run_copy(tmp_path / "file" / "cache")
    assert result == 50
    assert "set NUMBA_CACHE_DIR" in log
