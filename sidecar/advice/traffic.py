"""A log as the sidecar would understand it."""

import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from sys import intern

from cachetools import LRUCache
from msgspec import Struct

from sidecar.advice.mappings import IndicesOf
from sidecar.pipeline.rank.obstacles import Indices, Obstacles, obstacles_of, refusal_of_text
from sidecar.query.analysed_fields import may_use
from sidecar.query.bypass import Reason
from sidecar.query.refusal import Refusal
from sidecar.query.targets import Window
from sidecar.query.templates import Search
from sidecar.replay.logged import Logged
from sidecar.replay.requests import RequestMaker, searches_in
from sidecar.telemetry.template_tally import TemplateRow

# Without a mapping, `now` is taken to read the clock only beside these.
_may_be_of_dates = re.compile(rb'"(range|date_range|exp|gauss|linear|distance_feature)":').search
_REMEMBERED = 500


class Asked(Struct, frozen=True, gc=False):
    """What the advice needs of a search. Its template and body are far larger, and may be its very own."""

    key: bytes
    series: bytes
    words: tuple[str, ...]
    row: TemplateRow
    is_composable: bool
    has_part_for_engine: bool
    page: Window | None
    """If it could be cut from a deeper one."""
    continues: bool
    """Whether it has a `search_after`."""
    user: str | None
    answer_bytes: int | None
    engine_seconds: float | None


@dataclass
class Traffic:
    asked: list[Asked] = field(default_factory=list)
    bypassed: Counter[Reason] = field(default_factory=Counter)
    rows: dict[str, TemplateRow] = field(default_factory=dict)
    knows_mappings: bool = False

    @property
    def total(self) -> int:
        return len(self.asked) + self.bypassed.total()


def read_traffic(entries: Iterable[Logged], make: RequestMaker, indices_of: IndicesOf | None = None) -> Traffic:
    traffic = Traffic(knows_mappings=indices_of is not None)
    obstacles: LRUCache[tuple[str, bytes], Obstacles] = LRUCache(_REMEMBERED)
    for entry in entries:
        searches = searches_in(make(entry))
        for search in searches:
            if isinstance(search, Reason):
                traffic.bypassed[search] += 1
                continue
            template, indices = search.template, indices_of(search.target) if indices_of else None
            if (
                found := obstacles.get(key := (template.row_key, template.parts.ranked_json if template.parts else b""))
            ) is None:
                found = obstacles[key] = obstacles_of(template, indices)
            if reason := _bypass(search, indices, found):
                traffic.bypassed[reason] += 1
                continue
            row = traffic.rows.setdefault(template.row_key, TemplateRow(template.outline, template.row_key))
            row.obstacles |= found.summary()
            if refusal := None if found.of_ranking or indices is None else refusal_of_text(search, indices):
                row.obstacles[f"{refusal} (in some searches)"] = refusal.remedy
            size = entry.answer_bytes and entry.answer_bytes // len(searches)
            traffic.asked.append(_asked(search, entry, size, row, found, refusal))
    return traffic


def _bypass(search: Search, indices: Indices | None, obstacles: Obstacles) -> Reason | None:
    """A search that reads the clock is never stored, but it may be composed."""
    if (
        indices is not None
        and indices.rules.bypass
        and (indices.rules.bypass is not Reason.CLOCK or obstacles.of_ranking)
    ):
        return indices.rules.bypass
    if indices is not None and any(
        may_use(search.template.analysed_fields, each) for each in indices.rules.unseen_reloads
    ):
        return Reason.RELOADABLE
    return Reason.CLOCK if _reads_clock(search) and obstacles.of_ranking else None


def _reads_clock(search: Search) -> bool:
    return bool(search.clock_fields and _may_be_of_dates(search.body))


def _asked(
    search: Search,
    entry: Logged,
    answer_bytes: int | None,
    row: TemplateRow,
    obstacles: Obstacles,
    of_text: Refusal | None,
) -> Asked:
    template = search.template
    return Asked(
        key=os.urandom(len(search.key)) if _reads_clock(search) else search.key,
        series=search.series,
        words=tuple(map(intern, search.words)),
        row=row,
        is_composable=not (obstacles.of_ranking or of_text),
        has_part_for_engine=bool(obstacles.of_parts),
        page=search.window if template.is_sliceable else None,
        continues=bool(search.after),
        user=entry.user,
        answer_bytes=answer_bytes,
        engine_seconds=entry.engine_seconds,
    )
