"""A search split into its two questions: which hits, and what to show of each."""

import re
from contextlib import suppress
from hashlib import blake2b
from math import inf

from msgspec import Struct
from msgspec.structs import replace

from sidecar.query.clause_reader import read_query
from sidecar.query.clauses import Query
from sidecar.query.compounds import ConstantScoreQuery, for_scoring
from sidecar.query.condition_reader import TESTED_KINDS, literal_of
from sidecar.query.conditions import Literal
from sidecar.query.facets import Aggregation, outline_of, read_aggregations
from sidecar.query.option_values import options_in, require_no_more, take_name, take_real
from sidecar.query.refusal import WITH_TEXT, Obstacle, Refusal, Refusals
from sidecar.query.rescorers import Rescorer, read_rescorers
from sidecar.query.sorts import SortKey, read_sort
from sidecar.query.strict_json import Json, decode_object, encode

# The engine is asked for no more hits than this in a request that has been rewritten.
MAX_HITS = 200
UNTRACKED = -1
_USUAL_TRACKING = 10_000
_MATCH_ALL: Json = {"match_all": {}}
_AS_A_FILTER = b'{"constant_score":{"filter":%s}}'
_SHOWN = ("_source", "fields", "docvalue_fields", "version", "seq_no_primary_term", "stored_fields", "script_fields")
# Parameters that change neither a hit nor the layout of the answer's hits.
_NEUTRAL_PARAMETERS = frozenset(
    """preference routing typed_keys rest_total_hits_as_int request_cache search_type timeout track_total_hits
    allow_partial_search_results ignore_unavailable allow_no_indices expand_wildcards max_concurrent_searches
    ignore_throttled max_concurrent_shard_requests ccs_minimize_roundtrips error_trace""".split()
)
# With these, a hit shows more than its document and its highlights.
_ENTANGLED = re.compile(rb'"(_name|inner_hits)":|"(script_fields)":\{"')
# The engine checks the values of these alike for all searches of one kind.
_SETTINGS = frozenset("sort track_total_hits timeout track_scores stats min_score collapse rescore".split())
_COMPOSABLE_KEYS = _SETTINGS | {"query", "post_filter", "search_after", "suggest"}
_NO_STORED_FIELDS = ("_none_", ["_none_"])


def digest(*values: object) -> bytes:
    return blake2b(encode(values), digest_size=16).digest()


class Collecting(Struct, frozen=True):
    """What a search asks of its matches, beside the best by score."""

    tracked: float = _USUAL_TRACKING
    """Up to how many matches the total is exact."""
    aggregations: tuple[Aggregation, ...] = ()
    sort: tuple[SortKey, ...] = ()
    post_filter: bytes | None = None
    tracks_scores: bool = False
    after: tuple[Literal, ...] = ()
    min_score: float | None = None
    collapse: str | None = None
    needs_scores: bool = True
    rescorers: tuple[Rescorer, ...] = ()


_COUNTING = Collecting(inf, needs_scores=False)


class Parts(Struct, frozen=True):
    parameters: dict[str, str]
    ranked: dict[str, Json]
    """The body's keys that decide which hits, but for `from` and `size`."""
    ranked_json: bytes
    """With whether it has hits."""
    shown: dict[str, Json]
    shown_json: bytes
    whole_json: bytes
    """The same with all of `_source`."""
    highlight: dict[str, Json] | None
    clauses: Query
    scoring: Query | None
    """The same, taken apart down to its texts. None if it cannot be."""
    has_text: bool
    is_plain: bool
    """Whether that is of plain terms."""
    collecting: Collecting
    kind: bytes
    """Equal for templates that differ only in their spelling, filters and page."""
    refusal: Refusal | None
    """What keeps it from being composed on any index."""
    total_is_a_number: bool

    @property
    def query(self) -> Json:
        return self.ranked.get("query", _MATCH_ALL)

    @property
    def hides_ids(self) -> bool:
        return self.shown.get("stored_fields") in _NO_STORED_FIELDS

    @property
    def is_separable(self) -> bool:
        """Whether the engine's own ranking can be joined with hits that are stored.

        That needs each hit's version, which Elasticsearch 9 would then show in `top_hits` too.
        """
        has_top_hits = b'"top_hits"' in self.ranked_json
        return not (self.hides_ids or "collapse" in self.ranked or "suggest" in self.ranked or has_top_hits)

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
    entangled = [each[each.lastindex or 0].decode() for each in _ENTANGLED.finditer(body)]
    refusals = Refusals()
    with refusals:
        require_no_more(dict.fromkeys([*sorted(parameters.keys() - _NEUTRAL_PARAMETERS), *entangled]))
    with refusals:
        parts = read_parts(parameters, body, is_count=is_count)
        refusals.add(parts.refusal if refusals.joined() else None)
    refusals.raise_any()
    return parts


def read_parts(parameters: dict[str, str], body: bytes, *, is_count: bool) -> Parts:
    """Even if its hits cannot be put together. Such parts are only for telling what else is in its way."""
    ranked = decode_object(body or b"{}")
    shown = {name: ranked.pop(name) for name in _SHOWN if name in ranked}
    highlight = ranked.pop("highlight", None)
    if not isinstance(highlight, dict | None) or type(shown.get("seq_no_primary_term", False)) is not bool:
        raise Refusal(Obstacle.UNSUPPORTED, "an unusual `highlight` or `seq_no_primary_term`")
    if "stored_fields" in shown:
        if b"_source" in encode(shown["stored_fields"]) or not shown["stored_fields"]:
            raise Refusal(Obstacle.UNSUPPORTED, "an unusual `stored_fields`")
        if highlight is not None and b'"_none_"' in encode(shown["stored_fields"]):
            raise Refusal(Obstacle.UNSUPPORTED, "highlights with `_none_`")
        shown.setdefault("_source", False)
    has_no_hits = is_count or ranked.pop("size", None) is not None
    ranked.pop("from", None)
    clauses, refusals = read_query(ranked.get("query", _MATCH_ALL)), Refusals()
    collecting = _COUNTING if is_count else _collecting(parameters, dict(ranked), shown, refusals, has_no_hits)
    scoring = _with_text(clauses)
    with refusals:
        scoring = scoring or _without_text(clauses, needs_scores=collecting.needs_scores)
    for refusal in () if scoring else clauses.refusals():
        refusals.add(refusal)
    with refusals:
        _check_targeting(parameters)
    has_text = scoring is not None and any(scoring.texts())
    settings = {name: value for name, value in ranked.items() if name in _SETTINGS}
    others = {name: value for name, value in parameters.items() if name not in ("preference", "routing")}
    form = scoring.form(with_filters=False) if scoring else None
    facets = outline_of(collecting.aggregations)
    return Parts(
        parameters=parameters,
        ranked=ranked,
        ranked_json=encode([ranked, has_no_hits]),
        shown=shown,
        shown_json=encode(shown),
        whole_json=encode(_with_whole_source(shown)),
        highlight=None if has_no_hits else highlight,
        clauses=clauses,
        scoring=scoring,
        has_text=has_text,
        is_plain=has_text and scoring is not None and scoring.is_plain,
        collecting=collecting,
        kind=digest(others, list(ranked), settings, shown, highlight, form, facets, is_count, has_no_hits),
        refusal=refusals.joined(),
        total_is_a_number=_total_is_a_number(parameters),
    )


def _with_text(clauses: Query) -> Query | None:
    with suppress(Refusal):
        return for_scoring(clauses)
    return None


def _without_text(clauses: Query, *, needs_scores: bool) -> Query:
    """Raises `Refusal`. Where scores make no difference, the whole query is one filter."""
    others = [each.kind for each in clauses.walk() if each.kind not in TESTED_KINDS]
    if not (needs_scores or others):
        return ConstantScoreQuery(clauses, kind="constant_score", written=_AS_A_FILTER % clauses.written)
    apart = clauses.taken_apart(may_filter_by_text=False)
    for kind in set(others) - {"function_score", "dis_max"}:
        raise Refusal(Obstacle.UNSUPPORTED, f"a `{kind}` clause, and no text", WITH_TEXT)
    return apart


def _with_whole_source(shown: dict[str, Json]) -> dict[str, Json]:
    others = {name: value for name, value in shown.items() if name != "_source"}
    return others | {"_source": True} if "stored_fields" in shown else others


def _collecting(
    parameters: dict[str, str], ranked: dict[str, Json], shown: dict[str, Json], refusals: Refusals, has_no_hits: bool
) -> Collecting:
    """Without the parts that are refused."""
    found = Collecting()
    with refusals:
        found = replace(found, aggregations=read_aggregations(ranked))
    with refusals:
        require_no_more({name: None for name in ranked if name not in _COMPOSABLE_KEYS | {"aggs", "aggregations"}})
    with refusals:
        found = replace(found, tracked=_tracked(parameters, ranked))
    with refusals:
        found = replace(found, min_score=take_real(ranked, "min_score", 0) if "min_score" in ranked else None)
    with refusals:
        found = _with_order(found, ranked, has_no_hits)
    with refusals:
        found = replace(found, collapse=_collapsed_by(ranked["collapse"], shown) if "collapse" in ranked else None)
    with refusals:
        if "rescore" in ranked and (has_no_hits or "sort" in ranked or "collapse" in ranked):
            raise Refusal(Obstacle.UNSUPPORTED, "`rescore` beside a sort or `collapse`, or without hits")
        found = replace(found, rescorers=read_rescorers(ranked["rescore"]) if "rescore" in ranked else ())
    post_filter = read_query(ranked.get("post_filter", _MATCH_ALL))
    return replace(found, post_filter=None if post_filter.passes_all else post_filter.written)


def _with_order(found: Collecting, ranked: dict[str, Json], has_no_hits: bool) -> Collecting:
    sort, tracks_scores = read_sort(ranked.get("sort", [])), ranked.get("track_scores", False)
    if not isinstance(tracks_scores, bool) or (has_no_hits and (sort or tracks_scores or "collapse" in ranked)):
        raise Refusal(Obstacle.UNSUPPORTED, "a sort, `collapse` or `track_scores` without hits")
    shows_scores = not has_no_hits and (tracks_scores or not sort or not all(key.has_column for key in sort))
    return replace(
        found,
        sort=sort,
        tracks_scores=tracks_scores,
        after=_after(ranked, sort, found.tracked) if "search_after" in ranked else (),
        needs_scores=shows_scores or found.min_score is not None,
    )


def _after(ranked: dict[str, Json], sort: tuple[SortKey, ...], tracked: float) -> tuple[Literal, ...]:
    """Where it counts no hits, the engine skips the shards that have nothing after these values."""
    values = ranked["search_after"]
    if not (sort and isinstance(values, list) and len(values) == len(sort)) or tracked == UNTRACKED:
        raise Refusal(Obstacle.UNSUPPORTED, "`search_after` without a sort by as many keys, or without a total")
    if "collapse" in ranked:
        raise Refusal(Obstacle.UNSUPPORTED, "`search_after` with `collapse`")
    return tuple([b"null" if each is None else literal_of(each) for each in values])


def _collapsed_by(collapse: Json, shown: dict[str, Json]) -> str:
    field = take_name(options := options_in(collapse), "field")
    options.pop("max_concurrent_group_searches", None)
    require_no_more(options)
    if any(shown.get(name) for name in ("fields", "docvalue_fields", "stored_fields")):
        raise Refusal(Obstacle.UNSUPPORTED, "`collapse` beside other fields of a hit")
    return field


def _check_targeting(parameters: dict[str, str]) -> None:
    require_no_more(dict.fromkeys(parameters.keys() & {"track_total_hits"}))
    if not all(parameters.get("routing", "-").split(",")):
        raise Refusal(Obstacle.UNSUPPORTED, "an empty `routing`")
    if parameters.get("search_type", "query_then_fetch") not in ("query_then_fetch", "dfs_query_then_fetch"):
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
