"""The one place that sets how kernels are compiled and cached."""

import hashlib
import logging
import os
import tempfile
from collections.abc import Callable
from functools import cache, partial
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
from numba.core import caching, event

from rx_pipeline.jit.lowering import Compiler

Function = TypeVar("Function", bound=Callable[..., Any])
Result = TypeVar("Result")
log = logging.getLogger(__name__)

_PACKAGE = Path(__file__).parent.parent
# Without "nnan" and "ninf": they would turn every test for a bad sample into a constant.
_FAST_MATH = {"arcp", "contract", "nsz", "reassoc"}


@cache
def cache_folder() -> Path | None:
    """Where compiled kernels are kept, or None if that is not writable.

    numba checks only the file that defines a kernel, not the files of the kernels that it calls,
    so the folder is named after the text of all of them.
    """
    digest = hashlib.sha256(numba.__version__.encode())
    for source in sorted([*_PACKAGE.glob("jit/*.py"), *_PACKAGE.glob("stages/*.py")]):
        digest.update(source.read_bytes())
    user_cache = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or Path(user_cache, "rx-pipeline"))
    folder = root / digest.hexdigest()[:16]
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        log.warning("cannot write to %s, so every start compiles: set NUMBA_CACHE_DIR", root)
        return None
    return folder


class _Cache(caching.FunctionCache):  # type: ignore[misc]
    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first import all that it can compile: a quarter of the start-up, and not needed to load."""
        return self._load_overload(signature, context)


def _compile(function: Function, *, inline: bool) -> Function:
    # With numba's runtime off there is no reference counting, and an allocation does not compile.
    dispatcher = numba.njit(
        fastmath=_FAST_MATH,
        error_model="numpy",
        nogil=True,
        _nrt=False,
        no_cfunc_wrapper=True,
        no_cpython_wrapper=inline,
        forceinline=inline,
        pipeline_class=Compiler,
    )(function)
    # A constant argument would get a compilation of its own.
    typed = dispatcher.get_call_template
    dispatcher.get_call_template = lambda kinds, named: typed(tuple(map(numba.types.unliteral, kinds)), named)
    if not inline and (folder := cache_folder()):
        callers_folder, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(folder)
        dispatcher._cache = _Cache(function)
        numba.config.CACHE_DIR = callers_folder
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """Compiles a function, on first use, for Python and other kernels to call."""
    return _compile(function, inline=False)


def inline(function: Function) -> Function:
    """Compiles a short function into each kernel that calls it. Python must not call it."""
    return _compile(function, inline=True)


def bind(function: Callable[..., Result], *arguments: Any, later: tuple[Any, ...] = ()) -> Callable[..., Result]:
    """Compiles a kernel now. The call that this returns skips numba's type dispatch.

    `later` holds examples of the arguments that each call adds.
    """
    dispatcher: Any = function
    compiled = dispatcher.compile(tuple(map(numba.typeof, arguments + later)))
    call = partial(compiled, *(getattr(argument, "_address", argument) for argument in arguments))
    vars(call)["structs"] = arguments  # an address keeps nothing alive
    return call


class _Announcer(event.Listener):  # type: ignore[misc]
    """Explains the wait, once, when a kernel is not in the cache."""

    announced = False

    def on_start(self, started: Any) -> None:
        if not self.announced and started.data["dispatcher"].py_func.__module__.startswith("rx_pipeline"):
            self.announced = True
            log.info("compiling the kernels for this processor; this takes about a minute, once")

    def on_end(self, ended: Any) -> None:
        pass


_announcer = _Announcer()
event.register("numba:compile", _announcer)


def has_filled_cache() -> bool:
    """Whether this process has compiled kernels that the next one can load."""
    return _announcer.announced and cache_folder() is not None
