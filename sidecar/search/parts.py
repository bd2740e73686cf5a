"""A search split into its two questions: which hits, and what to show of each."""

import re
from hashlib import blake2b
from urllib.parse import quote, urlencode

from msgspec import Struct

from sidecar.search.parse import Search
from sidecar.search.shapes import Shape, shape_of, without_words
from sidecar.search.strict_json import Json, decode_object, encode

MAX_HITS = 200
_SHOWN = ("_source", "fields", "docvalue_fields", "version", "seq_no_primary_term")
# Parameters that change neither a hit nor the layout of the answer's hits.
_NEUTRAL_PARAMETERS = frozenset(
    """preference routing typed_keys rest_total_hits_as_int request_cache search_type timeout track_total_hits
    allow_partial_search_results ignore_unavailable allow_no_indices expand_wildcards max_concurrent_searches""".split()
)
# With these, a hit shows more than its document and its highlights, or documents show outside the hits.
_ENTANGLED = re.compile(rb'"(_name|inner_hits|collapse|suggest|stored_fields)":')


def digest(*values: object) -> bytes:
    return blake2b(encode(values), digest_size=16).digest()


class Parts(Struct, frozen=True):
    url: str
    parameters: dict[str, str]
    ranked: dict[str, Json]
    """The body's keys that decide which hits, but for `from` and `size`."""
    shown: dict[str, Json]
    highlight: dict[str, Json] | None
    shape: Shape | None
    kind: bytes
    """Equal for searches that differ only in their words, filters and page."""

    @property
    def query(self) -> Json:
        return self.ranked.get("query", {"match_all": {}})

    def whole(self, start: int, size: int, changes: dict[str, Json] | None = None) -> bytes:
        """The ordinary request, with each hit's version."""
        body = {**self.ranked, **self.shown, "from": start, "size": size, "seq_no_primary_term": True}
        return encode(body | ({"highlight": self.highlight} if self.highlight is not None else {}) | (changes or {}))

    def ranking_alone(self, start: int, size: int, *, with_ids: bool) -> bytes:
        """Loading an id costs as much as loading the source, so it is left out where the shard is known anyway."""
        nothing = {"_source": False} if with_ids else {"stored_fields": "_none_"}
        return encode({**self.ranked, **nothing, "from": start, "size": size, "seq_no_primary_term": True})

    def showing_alone(self, query: Json, size: int, **more: Json) -> bytes:
        body = {**self.shown, "query": query, "size": size, "seq_no_primary_term": True, "track_total_hits": False}
        return encode(body | self.own_highlights() | more)

    def own_highlights(self) -> dict[str, Json]:
        """For a request with another query: the highlights that this search's would give."""
        return {} if self.highlight is None else {"highlight": {"highlight_query": self.query} | self.highlight}


def url_of(search: Search, endpoint: str = "_search") -> str:
    parameters = urlencode([pair for pair in search.parameters if pair[0] != "max_concurrent_searches"])
    return f"/{quote(search.target.expression, safe=',*')}/{endpoint}{'?' if parameters else ''}{parameters}"


def parts_of(search: Search) -> Parts | None:
    """None if its hits cannot be put together from a ranking and documents."""
    parameters = dict(search.parameters)
    if search.window is None or search.window.size > MAX_HITS or not _NEUTRAL_PARAMETERS.issuperset(parameters):
        return None
    if _ENTANGLED.search(search.body):
        return None
    ranked = decode_object(search.body)
    shown = {name: ranked.pop(name) for name in _SHOWN if name in ranked}
    highlight = ranked.pop("highlight", None)
    if not isinstance(highlight, dict | None) or type(shown.get("seq_no_primary_term", False)) is not bool:
        return None
    shape = shape_of(ranked.get("query"))
    form = without_words(shape, filters=False) if shape else None
    settings = {
        name: value for name, value in ranked.items() if name in ("track_total_hits", "track_scores", "sort", "timeout")
    }
    others = {name: value for name, value in parameters.items() if name not in ("preference", "routing")}
    kind = digest(others, list(ranked), settings, shown, highlight, form)
    return Parts(url_of(search), parameters, ranked, shown, highlight, shape, kind)
