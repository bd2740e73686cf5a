"""A search split into its two questions: which hits, and what to show of each."""

import re
from hashlib import blake2b
from math import inf

from msgspec import Struct
from msgspec.structs import replace

from sidecar.query.clause_reader import read_query
from sidecar.query.clauses import Query
from sidecar.query.compounds import for_scoring
from sidecar.query.facets import Facet, SortKey, outline_of, read_facets, read_sort
from sidecar.query.option_values import require_no_more
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.strict_json import Json, decode_object, encode

# The engine is asked for no more hits than this in a request that has been rewritten.
MAX_HITS = 200
UNTRACKED = -1
_USUAL_TRACKING = 10_000
_MATCH_ALL: Json = {"match_all": {}}
_SHOWN = ("_source", "fields", "docvalue_fields", "version", "seq_no_primary_term", "stored_fields", "script_fields")
# Parameters that change neither a hit nor the layout of the answer's hits.
_NEUTRAL_PARAMETERS = frozenset(
    """preference routing typed_keys rest_total_hits_as_int request_cache search_type timeout track_total_hits
    allow_partial_search_results ignore_unavailable allow_no_indices expand_wildcards max_concurrent_searches
    ignore_throttled max_concurrent_shard_requests ccs_minimize_roundtrips error_trace""".split()
)
# With these, a hit shows more than its document and its highlights, or documents show outside the hits.
_ENTANGLED = re.compile(rb'"(_name|inner_hits|collapse|suggest)":|"(script_fields)":\{"|"(_none_)"')
_COMPOSABLE_KEYS = frozenset({"query", "post_filter", "sort", "track_total_hits", "timeout", "track_scores", "stats"})


def digest(*values: object) -> bytes:
    return blake2b(encode(values), digest_size=16).digest()


class Collecting(Struct, frozen=True):
    """What a search asks of its matches, beside the best by score."""

    tracked: float = _USUAL_TRACKING
    """Up to how many matches the total is exact."""
    facets: tuple[Facet, ...] = ()
    sort: tuple[SortKey, ...] = ()
    post_filter: bytes | None = None
    tracks_scores: bool = False


class Parts(Struct, frozen=True):
    parameters: dict[str, str]
    ranked: dict[str, Json]
    """The body's keys that decide which hits, but for `from` and `size`."""
    shown: dict[str, Json]
    shown_json: bytes
    whole_json: bytes
    """The same with all of `_source`."""
    highlight: dict[str, Json] | None
    clauses: Query
    scoring: Query | None
    """The same, taken apart down to its texts. None if it cannot be."""
    is_plain: bool
    """Whether that is of plain terms."""
    collecting: Collecting
    kind: bytes
    """Equal for templates that differ only in their spelling, filters and page."""
    refusal: Refusal | None
    """The first thing that keeps it from being composed on any index."""
    total_is_a_number: bool

    @property
    def query(self) -> Json:
        return self.ranked.get("query", _MATCH_ALL)

    def of_whole_documents(self) -> "Parts":
        """With all of each source, and no highlights."""
        return replace(self, shown=_with_whole_source(self.shown), shown_json=self.whole_json, highlight=None)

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


def split_into_parts(parameters: dict[str, str], body: bytes, *, is_count: bool = False) -> Parts:
    """`body` is canonical. Raises `Refusal` if its hits cannot be put together from a ranking and documents."""
    require_no_more(dict.fromkeys(sorted(parameters.keys() - _NEUTRAL_PARAMETERS)))
    if entangled := _ENTANGLED.search(body):
        raise Refusal(Obstacle.UNSUPPORTED, f"`{entangled[entangled.lastindex or 0].decode()}`")
    ranked = decode_object(body or b"{}")
    shown = {name: ranked.pop(name) for name in _SHOWN if name in ranked}
    highlight = ranked.pop("highlight", None)
    if not isinstance(highlight, dict | None) or type(shown.get("seq_no_primary_term", False)) is not bool:
        raise Refusal(Obstacle.UNSUPPORTED, "an unusual `highlight` or `seq_no_primary_term`")
    if "stored_fields" in shown:
        if b"_source" in encode(shown["stored_fields"]) or not shown["stored_fields"]:
            raise Refusal(Obstacle.UNSUPPORTED, "an unusual `stored_fields`")
        shown.setdefault("_source", False)
    has_no_hits = is_count or ranked.pop("size", None) is not None
    ranked.pop("from", None)
    clauses, collecting = read_query(ranked.get("query", _MATCH_ALL)), Collecting()
    scoring = refusal = None
    try:
        scoring = for_scoring(clauses)
        collecting = Collecting(inf) if is_count else _collecting(parameters, dict(ranked), has_no_hits=has_no_hits)
        _check_targeting(parameters)
    except Refusal as raised:
        refusal = raised.anew()
    settings = {name: value for name, value in ranked.items() if name in _COMPOSABLE_KEYS - {"query", "post_filter"}}
    others = {name: value for name, value in parameters.items() if name not in ("preference", "routing")}
    form = scoring.form(with_filters=False) if scoring else None
    facets = outline_of(collecting.facets)
    return Parts(
        parameters=parameters,
        ranked=ranked,
        shown=shown,
        shown_json=encode(shown),
        whole_json=encode(_with_whole_source(shown)),
        highlight=None if has_no_hits else highlight,
        clauses=clauses,
        scoring=scoring,
        is_plain=scoring is not None and scoring.is_plain,
        collecting=collecting,
        kind=digest(others, list(ranked), settings, shown, highlight, form, facets, is_count, has_no_hits),
        refusal=refusal,
        total_is_a_number=_total_is_a_number(parameters),
    )


def _with_whole_source(shown: dict[str, Json]) -> dict[str, Json]:
    others = {name: value for name, value in shown.items() if name != "_source"}
    return others | {"_source": True} if "stored_fields" in shown else others


def _collecting(parameters: dict[str, str], ranked: dict[str, Json], *, has_no_hits: bool) -> Collecting:
    facets, sort = read_facets(ranked), read_sort(ranked.get("sort", []))
    require_no_more({name: None for name in ranked if name not in _COMPOSABLE_KEYS})
    tracks_scores, post_filter = ranked.get("track_scores", False), read_query(ranked.get("post_filter", _MATCH_ALL))
    if not isinstance(tracks_scores, bool) or (has_no_hits and (sort or tracks_scores)):
        raise Refusal(Obstacle.UNSUPPORTED, "a sort or `track_scores` without hits")
    clause = None if post_filter.passes_all else post_filter.written
    return Collecting(_tracked(parameters, ranked), facets, sort, clause, tracks_scores)


def _check_targeting(parameters: dict[str, str]) -> None:
    require_no_more(dict.fromkeys(parameters.keys() & {"routing", "track_total_hits"}))
    if parameters.get("search_type", "query_then_fetch") != "query_then_fetch":
        raise Refusal(Obstacle.UNSUPPORTED, "`search_type`")
    if parameters.get("preference", "").startswith("_"):
        raise Refusal(Obstacle.UNSUPPORTED, "a `preference` that names shards")


def _tracked(parameters: dict[str, str], ranked: dict[str, Json]) -> float:
    is_a_number = _total_is_a_number(parameters)
    tracked = ranked.get("track_total_hits", is_a_number or _USUAL_TRACKING)
    if tracked is True:
        return inf
    if is_a_number or not isinstance(tracked, int) or not (tracked is False or tracked > 0):
        raise Refusal(Obstacle.UNSUPPORTED, "the value of `track_total_hits`")
    return tracked or UNTRACKED


def _total_is_a_number(parameters: dict[str, str]) -> bool:
    return parameters.get("rest_total_hits_as_int", "false") != "false"
