"""Says when a finding appears, and when it has gone."""

from collections.abc import Iterable

from rx_pipeline.output.throttle import Throttle


class FindingLog:
    def __init__(self) -> None:
        self._texts: dict[str, str] = {}
        self._throttle = Throttle()  # a finding at its threshold may come and go

    def update(self, findings: Iterable[tuple[str, str, object]]) -> None:
        before, self._texts = self._texts, {text: kind for kind, text, _ in findings}
        for text, kind in self._texts.items():
            if text not in before:
                self._throttle.warn(text, f"{kind}: {text}")
        for kind in set(before.values()) - set(self._texts.values()):
            self._throttle.warn(kind, f"{kind}: no longer seen")
