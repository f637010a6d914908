"""The errors that a user is told about in one line."""

# Why a frame is rejected, and why a message is unreadable: a piece of an unframed stream can be bad as a frame can.
FRAME_REASONS = "dtype", "shape", "samples", "not-finite", "too-large", "all-zero", "broken"
MESSAGE_REASONS = "parts", "msgpack", "version", "header", "tags", "order", "oversized", "dtype", "shape", "samples"


class BadInput(ValueError):
    """A file, option or message that cannot be used. The text names the cause."""


class Rejected(BadInput):
    """A message or frame that a running receiver skips, and counts under `reason`."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason

    def __reduce__(self) -> tuple[type["Rejected"], tuple[str, str]]:
        return type(self), (self.reason, str(self))  # else a pool of processes hangs on it


class Failure(RuntimeError):
    """Something outside the input went wrong, such as a port in use. The text names the cause."""


def printable(text: str) -> str:
    """Spells out control characters, so that a name cannot steer a terminal or forge a line."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
