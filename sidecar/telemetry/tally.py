"""Counts searches by how they were served. Looking a label up costs more than a hit can spare, so each is kept."""

from typing import Protocol

from prometheus_client import Counter, Histogram

from sidecar.telemetry.metrics import Metrics


class _Served(Protocol):
    outcome: str
    detail: str


class Tally:
    def __init__(self, metrics: Metrics) -> None:
        self._metrics = metrics
        self._counters: dict[_Served, list[Counter]] = {}
        self._histograms: dict[str, Histogram] = {
            outcome: metrics.search_seconds.labels(outcome) for outcome in ("hit", "miss", "stale", "partial", "bypass")
        }

    def count(self, served: _Served, items: tuple[_Served, ...], seconds: float) -> None:
        self._histograms[served.outcome].observe(seconds)
        for each in items or (served,):
            for counter in self._counters.get(each) or self._counters_for(each):
                counter.inc()

    def count_alike(self, served: _Served, searches: int, seconds: float) -> None:
        for _ in range(searches):
            self._histograms[served.outcome].observe(seconds)
        for counter in self._counters.get(served) or self._counters_for(served):
            counter.inc(searches)

    def _counters_for(self, served: _Served) -> list[Counter]:
        counters = self._counters[served] = [self._metrics.searches.labels(served.outcome, served.detail)]
        if served.outcome == "bypass":
            counters.append(self._metrics.bypasses.labels(served.detail))
        return counters
