"""What a stretch of a replay measured, in bounded memory."""

from collections.abc import Sequence
from itertools import accumulate
from operator import add

from ddsketch import DDSketch
from msgspec import Struct
from msgspec.structs import astuple

from sidecar.replay.driver import Exchange
from sidecar.replay.engine_stats import Work

_ACCURACY = 0.005
_MAX_WAYS = 64
_MAX_POINTS = 100


class Latencies:
    def __init__(self) -> None:
        self._sketch = DDSketch(_ACCURACY)

    @property
    def count(self) -> int:
        return int(self._sketch.count)

    def add(self, seconds: float) -> None:
        self._sketch.add(1000 * seconds)

    def percentile_ms(self, percent: float) -> float:
        return round(self._sketch.get_quantile_value(percent / 100) or 0.0, 3)

    def summary(self) -> dict[str, float]:
        named = {f"p{percent:g}": self.percentile_ms(percent) for percent in (50, 90, 99, 99.9)}
        return {"mean": round(self._sketch.sum / max(self.count, 1), 3), **named, "max": self.percentile_ms(100)}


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
    own_cpu_ms_per_request: float | None = None
    """The sidecar's."""


class Phase:
    def __init__(self) -> None:
        self.latencies = Latencies()
        self.errors = self.hits = 0
        self.seconds = 0.0
        self._ways: dict[str, Latencies] = {}
        self._cpu_ms = self._shard_searches = 0
        self._work_is_known = True
        self._own_seconds: float | None = None
        self._own_is_unknown = False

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

    def add_own_work(self, before: float | None, after: float | None) -> None:
        """The sidecar's CPU, in seconds."""
        is_known = before is not None and after is not None and after >= before and not self._own_is_unknown
        self._own_seconds = (self._own_seconds or 0) + (after or 0) - (before or 0) if is_known else None
        self._own_is_unknown = not is_known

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
            own_cpu_ms_per_request=None if self._own_seconds is None else round(1000 * self._own_seconds / count, 4),
        )


class _Stretch(Struct):
    requests: float
    hits: float
    waited: float
    waited_directly: float
    cpu_ms: float
    direct_cpu_ms: float


class Timeline:
    """Hits and savings along the log. Neighbouring stretches merge as it grows."""

    def __init__(self) -> None:
        self._stretches: list[_Stretch] = []
        self._width = self._slices = 1

    def add(
        self, answers: Sequence[Exchange], waited: tuple[float, float] | None, cpu_ms: tuple[int, int] | None
    ) -> None:
        """One slice. Each pair is of the target, and then of the engine alone."""
        hits = sum(each.served.startswith("hit") for each in answers)
        (ours, theirs), (our_cpu, their_cpu) = waited or (0, 0), cpu_ms or (0, 0)
        stretch = _Stretch(len(answers), hits, ours, theirs, our_cpu, their_cpu)
        if self._slices < self._width:
            self._stretches[-1], self._slices = _joined(self._stretches[-1], stretch), self._slices + 1
            return
        if len(self._stretches) == _MAX_POINTS:
            self._stretches, self._width = (
                list(map(_joined, self._stretches[::2], self._stretches[1::2])),
                2 * self._width,
            )
        self._stretches.append(stretch)
        self._slices = 1

    def hit_percents(self) -> list[tuple[float, float]]:
        return [(end, 100 * each.hits / each.requests) for end, each in self._with_ends(self._stretches)]

    def saved_percents(self) -> dict[str, list[tuple[float, float]]]:
        """Of two slices at a time, in which each has gone first once."""
        pairs = list(map(_joined, self._stretches[::2], self._stretches[1::2])) or self._stretches
        ended = self._with_ends(pairs)
        return {
            "engine CPU": [(end, 100 - 100 * s.cpu_ms / s.direct_cpu_ms) for end, s in ended if s.direct_cpu_ms],
            "mean latency": [(end, 100 - 100 * s.waited / s.waited_directly) for end, s in ended if s.waited_directly],
        }

    def last_share_of_cpu(self) -> float | None:
        """The engine's in the log's last quarter, as a share of what it used alone."""
        last = self._stretches[-2 * max(len(self._stretches) // 8, 1) :]
        alone = sum(each.direct_cpu_ms for each in last)
        return sum(each.cpu_ms for each in last) / alone if alone else None

    def _with_ends(self, stretches: list[_Stretch]) -> list[tuple[float, _Stretch]]:
        return list(zip(accumulate(each.requests for each in stretches), stretches, strict=True))


def _joined(one: _Stretch, other: _Stretch) -> _Stretch:
    return _Stretch(*map(add, astuple(one), astuple(other)))
