"""A search split into its two questions: which hits, and what to show of each."""

import re
from hashlib import blake2b
from math import inf

from msgspec import Struct
from msgspec.structs import replace

from sidecar.search.shapes import Shape, shape_of, texts_in, without_words
from sidecar.search.strict_json import Json, decode_object, encode
from sidecar.search.targets import Window

MAX_HITS = 200
UNTRACKED = -1
_USUAL_TRACKING = 10_000
_SHOWN = ("_source", "fields", "docvalue_fields", "version", "seq_no_primary_term")
# Parameters that change neither a hit nor the layout of the answer's hits.
_NEUTRAL_PARAMETERS = frozenset(
    """preference routing typed_keys rest_total_hits_as_int request_cache search_type timeout track_total_hits
    allow_partial_search_results ignore_unavailable allow_no_indices expand_wildcards max_concurrent_searches""".split()
)
# With these, a hit shows more than its document and its highlights, or documents show outside the hits.
_ENTANGLED = re.compile(rb'"(_name|inner_hits|collapse|suggest|stored_fields)":')
_COMPOSABLE_KEYS = frozenset({"query", "track_total_hits", "timeout", "track_scores"})


def digest(*values: object) -> bytes:
    return blake2b(encode(values), digest_size=16).digest()


class Parts(Struct, frozen=True):
    parameters: dict[str, str]
    ranked: dict[str, Json]
    """The body's keys that decide which hits, but for `from` and `size`."""
    shown: dict[str, Json]
    shown_json: bytes
    whole_json: bytes
    """The same without `_source`."""
    highlight: dict[str, Json] | None
    shape: Shape | None
    fields: frozenset[str]
    """Those that its shape searches."""
    tracked: float | None
    """Up to how many matches the total is exact. None if more than the query and that number shape the ranking."""
    kind: bytes
    """Equal for templates that differ only in their spelling, filters and page."""
    is_composable: bool
    total_is_a_number: bool

    @property
    def query(self) -> Json:
        return self.ranked.get("query", {"match_all": {}})

    def of_whole_documents(self) -> "Parts":
        """With all of each source, and no highlights."""
        shown = {name: value for name, value in self.shown.items() if name != "_source"}
        return replace(self, shown=shown, shown_json=self.whole_json, highlight=None)

    def whole(self, start: int, size: int, changes: dict[str, Json] | None = None) -> bytes:
        """The ordinary request, with each hit's version."""
        body = {**self.ranked, **self.shown, "from": start, "size": size, "seq_no_primary_term": True}
        return encode(body | ({"highlight": self.highlight} if self.highlight is not None else {}) | (changes or {}))

    def ranking_alone(self, start: int, size: int, *, with_ids: bool) -> bytes:
        """Loading an id costs as much as loading the source, so it is left out where the shard is known anyway."""
        nothing = {"_source": False} if with_ids else {"stored_fields": "_none_"}
        return encode({**self.ranked, **nothing, "from": start, "size": size, "seq_no_primary_term": True})

    def showing_alone(self, among: Json, size: int, *, min_score: Json = None, as_post_filter: bool = False) -> bytes:
        """A `highlight_query` would spare running the query, but lose the terms that a document filter adds to it."""
        ranked: dict[str, Json] = {"query": {"bool": {"must": self.query, "filter": among}}}
        if self.highlight is None and min_score is None:
            ranked = {"query": {"constant_score": {"filter": among}}}
        elif as_post_filter:
            ranked = {"query": self.query, "post_filter": among}
        body = {**self.shown, **ranked, "size": size, "seq_no_primary_term": True, "track_total_hits": False}
        optional = {"highlight": self.highlight, "min_score": min_score}
        return encode(body | {name: value for name, value in optional.items() if value is not None})

    def own_highlights(self) -> dict[str, Json]:
        """For a request with another query: the highlights that this search's would give."""
        return {} if self.highlight is None else {"highlight": {"highlight_query": self.query} | self.highlight}


def split_into_parts(parameters: dict[str, str], body: bytes, window: Window | None) -> Parts | None:
    """`body` is canonical. None if its hits cannot be put together from a ranking and documents."""
    if window is None or window.size > MAX_HITS or not _NEUTRAL_PARAMETERS.issuperset(parameters):
        return None
    if _ENTANGLED.search(body):
        return None
    ranked = decode_object(body)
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
    fields = frozenset(field for text in (texts_in(shape) if shape else ()) for field, _ in text.fields)
    tracked = _tracked(parameters, ranked)
    return Parts(
        parameters=parameters,
        ranked=ranked,
        shown=shown,
        shown_json=encode(shown),
        whole_json=encode({name: value for name, value in shown.items() if name != "_source"}),
        highlight=highlight,
        shape=shape,
        fields=fields,
        tracked=tracked,
        kind=kind,
        is_composable=shape is not None and tracked is not None,
        total_is_a_number=_total_is_a_number(parameters),
    )


def _tracked(parameters: dict[str, str], ranked: dict[str, Json]) -> float | None:
    if (
        not _COMPOSABLE_KEYS.issuperset(ranked)
        or parameters.keys() & {"routing", "track_total_hits"}
        or parameters.get("search_type", "query_then_fetch") != "query_then_fetch"
        or parameters.get("preference", "").startswith("_")
    ):
        return None
    if _total_is_a_number(parameters):
        return inf if ranked.get("track_total_hits", True) is True else None
    tracked = ranked.get("track_total_hits", _USUAL_TRACKING)
    if isinstance(tracked, bool):
        return inf if tracked else UNTRACKED
    return tracked if isinstance(tracked, int) and tracked > 0 else None


def _total_is_a_number(parameters: dict[str, str]) -> bool:
    return parameters.get("rest_total_hits_as_int", "false") != "false"
