"""The metrics at one moment, of one worker or of many."""

import time
from collections.abc import Iterable
from itertools import pairwise
from math import inf

from prometheus_client import Metric


class Sample:
    def __init__(self, families: Iterable[Metric]) -> None:
        self.at = time.time()
        self._values: dict[str, list[tuple[dict[str, str], float]]] = {}
        self._buckets: dict[str, dict[float, float]] = {}
        for family in families:
            for each in family.samples:
                name = each.name.removeprefix("sidecar_")
                if name.endswith("_bucket"):
                    buckets, edge = self._buckets.setdefault(name.removesuffix("_bucket"), {}), float(each.labels["le"])
                    buckets[edge] = buckets.get(edge, 0) + each.value
                else:
                    self._values.setdefault(name, []).append((each.labels, each.value))

    def __call__(self, name: str, **labels: str) -> float:
        return sum(value for own, value in self._values.get(name, ()) if labels.items() <= own.items())

    def by(self, name: str, *labels: str) -> list[tuple[str, float]]:
        """The largest first."""
        named = [
            (", ".join(filter(None, map(own.get, labels))), value) for own, value in self._values.get(name, ()) if value
        ]
        return sorted(named, key=lambda each: -each[1])

    def percentile(self, name: str, percent: float, since: "Sample | None" = None) -> float | None:
        """Of a histogram, in its unit. None if it has counted nothing."""
        earlier = since._buckets.get(name, {}) if since else {}
        counts = [(edge, count - earlier.get(edge, 0)) for edge, count in sorted(self._buckets.get(name, {}).items())]
        if not counts or counts[-1][1] <= 0:
            return None
        wanted = counts[-1][1] * percent / 100
        (low, below), (high, up_to) = next(pair for pair in pairwise([(0.0, 0.0), *counts]) if pair[1][1] >= wanted)
        return low if high == inf else low + (high - low) * (wanted - below) / (up_to - below)
