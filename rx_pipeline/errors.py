"""The errors that a user's input can cause."""


class BadInput(ValueError):
    """A file, option or message that cannot be used. The text names the cause."""


class Rejected(BadInput):
    """A message or frame that a running receiver skips, and counts under `reason`."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(detail)
        self.reason = reason
