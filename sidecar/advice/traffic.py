"""A log as the sidecar would understand it."""

from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice
from pathlib import Path
from typing import NamedTuple

from sidecar.replay.logged import Logged
from sidecar.replay.logs import QueryLog
from sidecar.replay.requests import RequestMaker, template_for
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.messages import Request
from sidecar.search.msearch import parse_msearch
from sidecar.search.parse import Search, parse_search
from sidecar.search.routes import route_of

_WARMING_REQUESTS = 100_000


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


def searches_in(request: Request) -> list[Search | Reason]:
    route, query_string = route_of(request.method, request.url), request.url.partition("?")[2]
    try:
        if route.endpoint == "_msearch":
            return [item.search for item in parse_msearch(route.index, query_string, request.body)]
        return [parse_search(route.endpoint or "_search", route.index, query_string, request.body)]
    except Bypass as bypass:
        return [bypass.reason]


def words_in_log(path: Path) -> Iterator[tuple[str, ...]]:
    traffic = read_traffic(islice(QueryLog(path), _WARMING_REQUESTS), RequestMaker(template_for("text", None), None))
    return (asked.search.words for asked in traffic.asked)


def read_traffic(entries: Iterable[Logged], make: RequestMaker) -> Traffic:
    traffic = Traffic()
    for entry in entries:
        searches = searches_in(make(entry))
        for search in searches:
            if isinstance(search, Reason):
                traffic.bypassed[search] += 1
            else:
                size = entry.answer_bytes and entry.answer_bytes // len(searches)
                traffic.asked.append(Asked(search, entry.user, size, entry.engine_seconds))
    return traffic
