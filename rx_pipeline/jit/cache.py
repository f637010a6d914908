"""Compiled kernels on disk, in place of numba's cache, which can be stale and does not survive damage.

numba checks only the file that defines a kernel, though the kernels that it calls and the constants that it
reads are compiled in too. Here a kernel's file is named after all that its code depends on.
"""

import hashlib
import logging
import os
import pickle
import re
import secrets
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, compiler, serialize

log = logging.getLogger(__name__)
_IMPORT = re.compile(r"^\s*(?:from|import) ([\w.]+)(?: import (\([^)]*\)|.*))?", re.MULTILINE)
_NO_EFFECT_ON_CODE = "CACHE_DIR", "NUMBA_NUM_THREADS", "NUMBA_DEFAULT_NUM_THREADS"
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    return Path(os.environ.get("NUMBA_CACHE_DIR") or Path(user_cache, "rx-pipeline"))


@cache
def _source(module: str) -> str:
    path = getattr(sys.modules.get(module), "__file__", None)
    return Path(path).read_text("utf-8") if path else ""


@cache
def _imports(module: str) -> set[str]:
    """The loaded modules, of this one's package and of the receiver's, that its text imports."""
    named = set()
    for parent, members in _IMPORT.findall(_source(module)):
        if parent.partition(".")[0] in ("rx_pipeline", module.partition(".")[0]):
            named |= {parent, *(f"{parent}.{member}" for member in re.findall(r"\w+", members))}
    return named & sys.modules.keys()


def sources_behind(module: str) -> list[str]:
    """The module, and all that it imports, however indirectly."""
    found, waiting = set(), [module]
    while waiting:
        if (name := waiting.pop()) not in found:
            found.add(name)
            waiting += _imports(name)
    return sorted(found)


@cache
def _module_key(module: str) -> bytes:
    settings = [item for item in vars(numba.config).items() if item[0].isupper() and item[0] not in _NO_EFFECT_ON_CODE]
    versions = sys.version, numba.__version__, llvmlite.__version__, np.__version__
    return hashlib.sha256(repr([versions, sorted(settings), *map(_source, sources_behind(module))]).encode()).digest()


class _Report:
    """Explains the wait, and any fault of the cache, once."""

    def __init__(self) -> None:
        self.compiled = self.fault_logged = self.unsaved = False

    def damaged(self) -> None:
        self.compiled = True
        self._fault(f"the kernel cache in {cache_folder()} is damaged; compiling what it lacks, once")

    def compiling(self) -> None:
        if not self.compiled:
            try:  # so that a full or read-only cache is named before the wait, not after it
                cache_folder().mkdir(parents=True, exist_ok=True)
                with tempfile.TemporaryFile(dir=cache_folder()) as probe:
                    probe.write(bytes(2**16))
                log.info("compiling kernels that the cache lacks; this can take a minute or two, and they are kept")
            except OSError as error:
                self.cannot_save(error)
        self.compiled = True

    def cannot_save(self, error: OSError) -> None:
        self.unsaved = True
        self._fault(
            f"compiling at every start, as {cache_folder()} keeps nothing ({error.strerror}); set NUMBA_CACHE_DIR"
        )

    def _fault(self, text: str) -> None:
        if not self.fault_logged:
            log.warning("%s", text)
        self.fault_logged = True


_report = _Report()


def has_filled_cache() -> bool:
    """Whether this process has compiled kernels, and the next one can load them all."""
    return _report.compiled and not _report.unsaved


class KernelCache(caching.NullCache):  # type: ignore[misc]
    """One checksummed file for each signature. Files appear whole, so processes can share the folder."""

    def __init__(self, function: Any) -> None:
        self._module, self._name = function.__module__, function.__qualname__

    def _path(self, signature: Any, codegen: Any) -> Path:
        variant = repr([self._module, self._name, signature, codegen.magic_tuple()]).encode()
        digest = hashlib.sha256(_module_key(self._module) + variant).hexdigest()
        return cache_folder() / f"{self._name.rpartition('.')[2]}-{digest[:24]}.kernel"

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Unlike numba's, this does not first import all that numba can compile: a quarter of the start-up."""
        try:
            stored = self._path(signature, context.codegen()).read_bytes()
        except OSError:
            if self._module.startswith("rx_pipeline."):  # the simulator's few kernels are not worth a line
                _report.compiling()
            return None
        checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
        if checksum != hashlib.sha256(payload).digest():
            _report.damaged()
            return None
        return compiler.CompileResult._rebuild(context, *pickle.loads(payload))

    def save_overload(self, signature: Any, result: Any) -> None:
        if result.library.has_dynamic_globals:
            raise TypeError(f"{self._name} holds an address of this process, so no other can load it")
        path, payload = self._path(signature, result.codegen), serialize.dumps(result._reduce())
        draft = path.with_suffix(f".{secrets.token_hex(6)}")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            draft.write_bytes(hashlib.sha256(payload).digest() + payload)
            draft.replace(path)
        except OSError as error:
            _report.cannot_save(error)
            with suppress(OSError):
                draft.unlink()
