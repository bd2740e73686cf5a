"""The running account of a comparison with the engine."""

from msgspec import Struct

from sidecar.query.comparison import difference, recall
from sidecar.replay.driver import Exchange

_KEPT = 10
_SHOWN_BODY = 500


class Mismatch(Struct):
    request: str
    served: str
    difference: str


class Verdicts:
    def __init__(self) -> None:
        self.compared = self.mismatches = self.approximate = self.overtaken = 0
        self.first: list[Mismatch] = []
        self._recall = 0.0

    @property
    def recall_at_10(self) -> float | None:
        return round(self._recall / self.approximate, 4) if self.approximate else None

    def judge(self, expected: Exchange, actual: Exchange) -> None:
        if 0 in (expected.reply.status, actual.reply.status):
            return  # Counted as a request that got no answer.
        self.compared += 1
        if actual.approximate and actual.reply.status == 200:
            self.approximate += 1
            self._recall += recall(expected.reply, actual.reply)
        elif found := difference(expected.reply, actual.reply):
            self.mismatches += 1
            if len(self.first) < _KEPT:
                request = actual.request
                shown = f"{request.method} {request.url} {request.body[:_SHOWN_BODY].decode(errors='replace')}"
                self.first.append(Mismatch(shown, actual.served, found))
