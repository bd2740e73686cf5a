"""What a request is, told from its method and path segments alone."""

from enum import Enum, auto
from functools import lru_cache

from msgspec import Struct

from sidecar.search.bypass import Reason


class Effect(Enum):
    NONE = auto()
    DOCUMENTS = auto()
    """It writes documents. It may add a field or an index, but changes none."""
    WRITE = auto()
    """It may change an answer, and a change token would show that."""
    UNSEEN = auto()
    """It may change an answer without moving any token."""


class Route(Struct, frozen=True):
    effect: Effect = Effect.NONE
    endpoint: str | None = None
    """`_search`, `_count` or `_msearch`, if the response is a search response."""
    index: str = ""
    """The index expression, still percent-encoded."""
    bypass: Reason | None = None


_SEARCHES = frozenset({"_search", "_count", "_msearch"})
_SUB_ROUTES = {"scroll": Reason.STATEFUL, "point_in_time": Reason.STATEFUL, "template": Reason.TEMPLATE}
_ASYNC_SEARCHES = frozenset({"_async_search", "_asynchronous_search"})
_READS_BY_POST = frozenset(
    {"_mget", "_analyze", "_explain", "_field_caps", "_termvectors", "_mtermvectors", "_validate", "_search_shards"}
)
_DOCUMENT_WRITES = frozenset({"_doc", "_create", "_update", "_bulk", "_refresh"})
_WRITES_BY_GET = frozenset({"_refresh", "_flush"})
_RELOADS = frozenset({"_reload_search_analyzers", "_refresh_search_analyzers"})
_UNSEEN_BY_WRITE = frozenset({"_cache", "_security", "_synonyms"})
_PLUGIN_PREFIXES = frozenset({"_plugins", "_opendistro"})
# Logins and privilege checks are POSTs under `_security` that edit nobody's rights, and are frequent.
_SECURITY_READS = frozenset({"_has_privileges", "_query", "authinfo", "profile"})


def route_of(method: str, url: str) -> Route:
    path, _, query = url.partition("?")
    route = _route_of_path(method, path)
    if route.endpoint and not url.isascii():  # How the engine reads such bytes depends on what else the URL holds.
        return Route(endpoint=route.endpoint, bypass=route.bypass or Reason.UNKNOWN)
    if route.effect is Effect.NONE and route.endpoint is None and "refresh" in query:
        return Route(Effect.WRITE)
    return route


@lru_cache(maxsize=512)
def _route_of_path(method: str, path: str) -> Route:
    segments = path.split("/")[1:]
    # No index name starts with an underscore, but a document id may, so only the first such segment counts.
    at = next(
        (i for i, s in enumerate(segments) if s.startswith("_") and s != "_all" and s not in _PLUGIN_PREFIXES), -1
    )
    name, before, after = (segments[at], segments[:at], segments[at + 1 :]) if at >= 0 else ("", [], [])
    if name in _ASYNC_SEARCHES:
        return Route(endpoint="_search", bypass=Reason.STATEFUL)
    if name in _SEARCHES and after and after[0] in _SUB_ROUTES:
        return Route(endpoint=name, bypass=_SUB_ROUTES[after[0]])
    if name in _SEARCHES and method in ("GET", "POST") and not any(after):
        if len(before) > 1 or after or before == [""]:
            return Route(endpoint=name, bypass=Reason.UNKNOWN)
        return Route(endpoint=name, index="".join(before))
    return Route(_effect(method, name, after))


def _effect(method: str, name: str, after: list[str]) -> Effect:
    if name in _RELOADS:
        return Effect.UNSEEN
    if method in ("GET", "HEAD", "OPTIONS"):
        return Effect.WRITE if name in _WRITES_BY_GET else Effect.NONE
    if name in _UNSEEN_BY_WRITE and _SECURITY_READS.isdisjoint(after if method == "POST" else ()):
        return Effect.UNSEEN
    if name in _DOCUMENT_WRITES:
        return Effect.DOCUMENTS
    return Effect.NONE if method == "POST" and name in _READS_BY_POST else Effect.WRITE
