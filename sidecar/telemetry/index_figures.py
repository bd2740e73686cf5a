"""Metrics for each index. Only names that the engine has resolved become labels, and only so many."""

from sidecar.query.cache_status import Served
from sidecar.telemetry.metrics import Metrics

MAX_INDICES = 50
OTHERS = "_other"
"""No index's name starts with an underscore."""
_LONGEST_LABEL = 255


class _Figures:
    def __init__(self, metrics: Metrics, name: str) -> None:
        outcomes = ("hit", "partial", "miss", "stale", "bypass")
        self.searches = {each: metrics.index_searches.labels(name, each) for each in outcomes}
        self.errors, self.seconds = metrics.index_errors.labels(name), metrics.index_seconds.labels(name)


class IndexFigures:
    def __init__(self, metrics: Metrics) -> None:
        self._metrics, self._by_name = metrics, {OTHERS: _Figures(metrics, OTHERS)}

    def count(self, name: str | None, served: Served, status: int, seconds: float) -> None:
        figures = self._by_name.get(name or OTHERS) or self._add(name or OTHERS)
        figures.searches[served.outcome].value += 1
        figures.errors.value += status >= 400
        figures.seconds.value += seconds

    def _add(self, name: str) -> _Figures:
        if len(self._by_name) > MAX_INDICES or len(name) > _LONGEST_LABEL:
            return self._by_name[OTHERS]
        return self._by_name.setdefault(name, _Figures(self._metrics, name))
