"""This project's commands as child processes that end with their parent."""

import ctypes
import signal
import subprocess
import sys
from typing import Any, Self

from rx_pipeline.errors import BadInput, Failure

GRACE_S = 1.5
_PR_SET_PDEATHSIG = 1


def _own_group() -> dict[str, Any]:
    """Options with which Ctrl-C reaches the parent alone, which stops its children in order."""
    options: dict[str, Any] = {"process_group": 0}
    if sys.platform == "win32":
        options = {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    elif sys.platform == "linux":  # only here can a child be told to end after its parent is killed
        prctl = ctypes.CDLL(None).prctl
        options["preexec_fn"] = lambda: prctl(_PR_SET_PDEATHSIG, signal.SIGTERM)
    return options


class Child:
    def __init__(self, package: str, *arguments: str, quiet: bool = False) -> None:
        self._name = f"{package.replace('_', '-')} {arguments[0]}"
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", package, *arguments],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL if quiet else None,
            **_own_group(),
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.process.terminate()
        try:
            self.process.wait(GRACE_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()

    def has_finished(self) -> bool:
        """Raises an error if it has failed."""
        if status := self.process.poll():
            raise BadInput(f"{self._name} refused its input") if status == 2 else Failure(f"{self._name} failed")
        return status == 0

    def check(self) -> None:
        if self.has_finished():
            raise Failure(f"{self._name} has stopped")
