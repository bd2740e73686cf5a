"""The commonest templates: how often each comes, how it is served, and what it costs the engine."""

from collections import Counter
from collections.abc import Callable, Iterable

from msgspec import Struct

from sidecar.query.cache_status import Served
from sidecar.query.templates import Template

_MAX_ROWS = 200
_SHOWN = 10
_WAYS = {"composed": "composed", "snippets": "ranked by the engine", "tier": "from the tier"}


class TemplateRow(Struct):
    outline: str
    obstacle: str = ""
    served: dict[str, int] = {}
    relayed: int = 0
    engine_seconds: float = 0.0
    """Of the relayed ones."""

    def count(self, served: Served) -> None:
        way = _WAYS.get(served.detail) or ("from the cache" if served.outcome == "hit" else "by the engine")
        self.served[way] = self.served.get(way, 0) + 1

    def note_engine(self, seconds: float, obstacle: str) -> None:
        self.relayed, self.engine_seconds, self.obstacle = self.relayed + 1, self.engine_seconds + seconds, obstacle

    @property
    def searches(self) -> int:
        return sum(self.served.values())

    @property
    def direct_seconds(self) -> float:
        """What all its searches would have cost the engine."""
        return self.searches * self.engine_seconds / (self.relayed or 1)


class TemplateTally:
    def __init__(self, clock: Callable[[], float]) -> None:
        self.clock = clock
        self.rows: dict[str, TemplateRow] = {}

    def row_of(self, template: Template) -> TemplateRow:
        if (row := self.rows.get(template.outline)) is None:
            if len(self.rows) >= _MAX_ROWS:  # Half go at once, so that ever new templates cost little.
                kept = sorted(self.rows.values(), key=lambda each: -each.searches)[: _MAX_ROWS // 2]
                self.rows = {each.outline: each for each in kept}
            row = self.rows[template.outline] = TemplateRow(template.outline)
        return row


def merged(rows: Iterable[TemplateRow]) -> list[TemplateRow]:
    """Those of several workers. The dearest is first."""
    by_outline: dict[str, TemplateRow] = {}
    for row in rows:
        other = by_outline.get(row.outline, TemplateRow(row.outline))
        by_outline[row.outline] = TemplateRow(
            row.outline,
            row.obstacle or other.obstacle,
            dict(Counter(row.served) + Counter(other.served)),
            row.relayed + other.relayed,
            row.engine_seconds + other.engine_seconds,
        )
    return sorted(by_outline.values(), key=lambda row: -row.direct_seconds)


def table_of(rows: Iterable[TemplateRow]) -> list[list[str]]:
    ordered = [row for row in merged(rows) if row.searches]
    seconds = sum(row.direct_seconds for row in ordered) or 1
    return [["template", "searches", "share of engine time", "served", "not composed, because of"]] + [
        [
            row.outline,
            f"{row.searches:,}",
            f"{row.direct_seconds / seconds:.0%}",
            ", ".join(f"{count / row.searches:.0%} {way}" for way, count in Counter(row.served).most_common()),
            row.obstacle.replace("`", ""),
        ]
        for row in ordered[:_SHOWN]
    ]
