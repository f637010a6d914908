"""This process's peak memory, which each system reports in its own way."""

import sys
from pathlib import Path


def peak_memory_mb() -> float | None:
    """None on Windows, where the standard library cannot tell."""
    if sys.platform == "linux":  # there, getrusage includes the parent's peak
        return int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0]) / 2**10
    elif sys.platform == "win32":  # noqa: RET505 (mypy understands only if, elif and else)
        return None
    else:
        import resource

        return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2 ** (20 if sys.platform == "darwin" else 10)
