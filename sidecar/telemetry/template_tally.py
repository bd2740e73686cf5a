"""The commonest templates: how often each comes, how it is served, what it costs the engine, and what is in its way."""

from collections import Counter
from collections.abc import Callable, Iterable

from msgspec import Struct

from sidecar.query.cache_status import COMPOSED, Served
from sidecar.query.refusal import Refusal
from sidecar.query.templates import Template

_MAX_ROWS = 200
_SHOWN, _LEAST_SHOWN = 15, 0.005
# Obstacles change only with mappings and settings. They are looked up for the first searches, and then seldom.
_FIRST_LOOKS, _LOOK_EVERY = 4, 64
_RECENT_SEARCHES = 50
_PARTIAL_WAYS = {
    "composed": "composed with a request",
    "snippets": "ranked by the engine",
    "prefetched": "ranked ahead",
    "tier": "from the tier",
}
FROM_THE_CACHE, COMPOSED_HERE, BY_THE_ENGINE = "from the cache", "composed", "by the engine"


class TemplateRow(Struct):
    outline: str
    key: str
    obstacles: dict[str, str] = {}
    """Each with its remedy."""
    of_last_search: dict[str, str] = {}
    """The same for what has lately kept a single search from being composed."""
    served: dict[str, int] = {}
    relayed: int = 0
    engine_seconds: float = 0.0
    """Of the relayed ones."""
    asked: int = 0
    refused_at: int = 0
    """What `searches` was then."""

    def count(self, served: Served) -> None:
        if served.outcome == "hit":
            way = COMPOSED_HERE if served is COMPOSED else FROM_THE_CACHE
        else:
            way = _PARTIAL_WAYS.get(served.detail, BY_THE_ENGINE)
        self.served[way] = self.served.get(way, 0) + 1

    def note_engine(self, seconds: float) -> None:
        self.relayed, self.engine_seconds = self.relayed + 1, self.engine_seconds + seconds

    def note_refusal(self, refusal: Refusal) -> None:
        self.of_last_search, self.refused_at = {str(refusal): refusal.remedy}, self.searches

    @property
    def of_recent_search(self) -> dict[str, str]:
        return self.of_last_search if self.searches - self.refused_at <= _RECENT_SEARCHES else {}

    def is_due_for_obstacles(self) -> bool:
        """It is asked for each search that has taken a request."""
        self.asked += 1
        return self.asked <= _FIRST_LOOKS or not self.asked % _LOOK_EVERY

    @property
    def searches(self) -> int:
        return sum(self.served.values())

    def shares(self) -> list[tuple[str, float]]:
        return [(way, count / self.searches) for way, count in Counter(self.served).most_common()]

    @property
    def mean_seconds(self) -> float:
        return self.engine_seconds / (self.relayed or 1)

    @property
    def direct_seconds(self) -> float:
        """What all its searches would have cost the engine."""
        return self.searches * self.mean_seconds

    @property
    def all_obstacles(self) -> dict[str, str]:
        own = {f"{what} (in some searches)": how for what, how in self.of_last_search.items()}
        return self.obstacles if self.of_last_search.keys() & self.obstacles.keys() else self.obstacles | own


class TemplateTally:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.clock = clock
        self.rows: dict[str, TemplateRow] = {}

    def row_of(self, template: Template) -> TemplateRow:
        if (row := self.rows.get(template.row_key)) is None:
            if len(self.rows) >= _MAX_ROWS:  # Half go at once, so that ever new templates cost little.
                kept = sorted(self.rows.values(), key=lambda each: -each.searches)[: _MAX_ROWS // 2]
                self.rows = {each.key: each for each in kept}
            row = self.rows[template.row_key] = TemplateRow(template.outline, template.row_key)
        return row


def merged(rows: Iterable[TemplateRow]) -> list[TemplateRow]:
    """Those of several workers. The one that takes most of the engine's time is first."""
    by_key: dict[str, TemplateRow] = {}
    for row in rows:
        other = by_key.get(row.key, TemplateRow(row.outline, row.key))
        by_key[row.key] = joined = TemplateRow(
            row.outline,
            row.key,
            other.obstacles | row.obstacles,
            row.of_recent_search or other.of_last_search,
            dict(Counter(row.served) + Counter(other.served)),
            row.relayed + other.relayed,
            row.engine_seconds + other.engine_seconds,
        )
        joined.refused_at = joined.searches
    return sorted(by_key.values(), key=lambda row: -row.direct_seconds)


def slowest(rows: Iterable[TemplateRow]) -> list[TemplateRow]:
    """Of those that take most of the engine's time."""
    return sorted([row for row in merged(rows) if row.searches][:_SHOWN], key=lambda row: -row.mean_seconds)


def table_of(rows: list[TemplateRow], *, is_timed: bool = True) -> list[list[str]]:
    seconds = sum(row.direct_seconds for row in rows) or 1
    return [["template", "searches", "engine time for one", "share of engine time", "served", "left to the engine"]] + [
        [
            row.outline,
            f"{row.searches:,}",
            f"{1000 * row.mean_seconds:,.1f} ms" if is_timed and row.relayed else "",
            f"{row.direct_seconds / seconds:.0%}",
            ", ".join(f"{share:.0%} {way}" for way, share in row.shares() if share >= _LEAST_SHOWN),
            "; ".join(row.all_obstacles).replace("`", ""),
        ]
        for row in slowest(rows)
    ]


def remedies_for(rows: list[TemplateRow]) -> list[str]:
    by_remedy: dict[str, dict[str, None]] = {}
    for obstacle, remedy in (each for row in slowest(rows) for each in row.all_obstacles.items()):
        by_remedy.setdefault(remedy, {})[obstacle] = None
    return [f"In the way: {'; '.join(names)}. {remedy}".replace("`", "") for remedy, names in by_remedy.items()]
