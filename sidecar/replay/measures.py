"""What a stretch of a replay measured, in bounded memory."""

import math
from collections import Counter

from msgspec import Struct

from sidecar.replay.driver import Exchange
from sidecar.replay.engine_stats import Work

# Latencies are counted in buckets that are 1% wide.
_STEP = math.log(1.01)
_MAX_WAYS = 64
_MAX_POINTS = 200


class Latencies:
    def __init__(self) -> None:
        self.count, self._sum = 0, 0.0
        self._buckets: Counter[int] = Counter()

    def add(self, seconds: float) -> None:
        self.count += 1
        self._sum += seconds
        self._buckets[round(math.log(max(seconds, 1e-7)) / _STEP)] += 1

    def percentile_ms(self, percent: float) -> float:
        remaining = self.count * percent / 100
        for bucket in sorted(self._buckets):
            remaining -= self._buckets[bucket]
            if remaining <= 1e-9:
                return round(1000 * math.exp(bucket * _STEP), 3)
        return 0.0

    def summary(self) -> dict[str, float]:
        named = {f"p{percent:g}": self.percentile_ms(percent) for percent in (50, 90, 99, 99.9)}
        return {"mean": round(1000 * self._sum / max(self.count, 1), 3), **named, "max": self.percentile_ms(100)}


class Way(Struct):
    requests: int
    share: float
    p50_ms: float


class Summary(Struct):
    requests: int
    errors: int
    seconds: float
    requests_per_second: float
    latency_ms: dict[str, float]
    served: dict[str, Way]
    hit_share: float
    engine_requests: int
    """Requests that were not hits."""
    engine_shard_searches: int | None
    """By the nodes' count: background work included, and other clients' too."""
    engine_cpu_ms_per_request: float | None


class Phase:
    def __init__(self) -> None:
        self.latencies = Latencies()
        self.errors = self.hits = 0
        self.seconds = 0.0
        self._ways: dict[str, Latencies] = {}
        self._cpu_ms = self._shard_searches = 0
        self._work_is_known = True

    def add(self, exchange: Exchange) -> None:
        self.latencies.add(exchange.seconds)
        self.errors += exchange.reply.status != 200
        self.hits += exchange.served.startswith("hit")
        way = exchange.served if exchange.served in self._ways or len(self._ways) < _MAX_WAYS else "other"
        if way not in self._ways:
            self._ways[way] = Latencies()
        self._ways[way].add(exchange.seconds)

    def add_work(self, before: Work | None, after: Work | None) -> None:
        if before is None or after is None or after.cpu_ms < before.cpu_ms:
            self._work_is_known = False
        else:
            self._cpu_ms += after.cpu_ms - before.cpu_ms
            self._shard_searches += after.shard_searches - before.shard_searches

    def summary(self) -> Summary | None:
        if not (count := self.latencies.count):
            return None
        ways = sorted(self._ways.items(), key=lambda way: -way[1].count)
        return Summary(
            requests=count,
            errors=self.errors,
            seconds=round(self.seconds, 3),
            requests_per_second=round(count / self.seconds, 1),
            latency_ms=self.latencies.summary(),
            served={name: Way(way.count, round(way.count / count, 4), way.percentile_ms(50)) for name, way in ways},
            hit_share=round(self.hits / count, 4),
            engine_requests=count - self.hits,
            engine_shard_searches=self._shard_searches if self._work_is_known else None,
            engine_cpu_ms_per_request=round(self._cpu_ms / count, 4) if self._work_is_known else None,
        )


class Timeline:
    """The share of hits along the log. Neighbouring points merge as it grows."""

    def __init__(self) -> None:
        self._width = 10
        self._points: list[list[int]] = []

    def add(self, exchange: Exchange) -> None:
        if not self._points or self._points[-1][0] == self._width:
            if len(self._points) == _MAX_POINTS:
                pairs = zip(self._points[::2], self._points[1::2], strict=True)
                self._points = [[a[0] + b[0], a[1] + b[1]] for a, b in pairs]
                self._width *= 2
            self._points.append([0, 0])
        self._points[-1][0] += 1
        self._points[-1][1] += exchange.served.startswith("hit")

    def points(self) -> list[tuple[float, float]]:
        return [(n * self._width + count, 100 * hits / count) for n, (count, hits) in enumerate(self._points)]
