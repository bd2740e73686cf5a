"""A log as the sidecar would understand it."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

from sidecar.replay.logged import Logged
from sidecar.replay.requests import RequestMaker, searches_in
from sidecar.search.bypass import Reason
from sidecar.search.templates import Search

# Without a mapping, `now` is taken to read the clock only beside these.
_may_be_of_dates = re.compile(rb'"(range|date_range|exp|gauss|linear|distance_feature)":').search


class Asked(NamedTuple):
    search: Search
    user: str | None
    answer_bytes: int | None
    engine_seconds: float | None


@dataclass
class Traffic:
    asked: list[Asked] = field(default_factory=list)
    bypassed: Counter[Reason] = field(default_factory=Counter)

    @property
    def total(self) -> int:
        return len(self.asked) + self.bypassed.total()


def read_traffic(entries: Iterable[Logged], make: RequestMaker) -> Traffic:
    traffic = Traffic()
    for entry in entries:
        searches = searches_in(make(entry))
        for search in searches:
            if isinstance(search, Reason):
                traffic.bypassed[search] += 1
            elif search.clock_fields and _may_be_of_dates(search.body):
                traffic.bypassed[Reason.CLOCK] += 1
            else:
                size = entry.answer_bytes and entry.answer_bytes // len(searches)
                traffic.asked.append(Asked(search, entry.user, size, entry.engine_seconds))
    return traffic
