"""Remembers what each request parsed to, so that a byte-identical repeat is never parsed again."""

import logging
from urllib.parse import unquote

from cachetools import LRUCache
from msgspec import Struct

from sidecar.search.bypass import Bypass, Reason
from sidecar.search.callers import Caller
from sidecar.search.msearch import Item, parse_msearch
from sidecar.search.parse import Search, parse_search
from sidecar.search.routes import Route
from sidecar.search.strict_json import gunzip

log = logging.getLogger(__name__)

# What Python spends on one `Search`, and on its place in the cache.
_OVERHEAD = 1100


class MultiSearch(Struct, frozen=True, gc=False):
    index: str
    items: tuple[Item, ...]


_Parsed = Search | MultiSearch | Reason


def _size(parsed: _Parsed) -> int:
    if isinstance(parsed, MultiSearch):
        return sum(_OVERHEAD + len(item.lines) + _size(item.search) for item in parsed.items)
    return len(parsed.body) + len(parsed.after) if isinstance(parsed, Search) else 0


class ParsedRequests:
    def __init__(self, memory: int, max_body: int) -> None:
        self.store: LRUCache[tuple[str, bytes, bool], tuple[_Parsed, int]] = LRUCache(memory, lambda kept: kept[1])
        self.max_body = max_body

    def parse(self, route: Route, url: str, body: bytes, caller: Caller) -> Search | MultiSearch:
        if body and not caller.media_type:
            raise Bypass(Reason.FORMAT)
        key = url, body, caller.gzipped
        try:
            parsed = self.store[key][0]
        except KeyError:
            parsed = self._parse(route, url, body, caller.gzipped)
            size = _OVERHEAD + 2 * len(url) + len(body) + _size(parsed)
            if size <= self.store.maxsize:
                self.store[key] = parsed, size
        if isinstance(parsed, Reason):
            raise Bypass(parsed)
        return parsed

    def _parse(self, route: Route, url: str, body: bytes, gzipped: bool) -> _Parsed:
        query_string = url.partition("?")[2]
        try:
            if gzipped and body:
                body = gunzip(body, self.max_body)
            if route.endpoint == "_msearch":
                return MultiSearch(unquote(route.index), parse_msearch(route.index, query_string, body))
            return parse_search(route.endpoint or "", route.index, query_string, body)
        except Bypass as bypass:
            log.debug("Bypass: %r", str(bypass))
            return bypass.reason
