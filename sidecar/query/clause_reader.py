"""From a query that has passed the allowlist to its typed clauses. What cannot be scored is read too, and says why."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

from msgspec.structs import replace

from sidecar.query.bypass import Bypass
from sidecar.query.clauses import (
    ExistsQuery,
    IdsQuery,
    MatchAllQuery,
    MatchQuery,
    PatternQuery,
    Query,
    RangeQuery,
    RankFeatureQuery,
    TermlessQuery,
    TermQuery,
    TermsQuery,
    ValueQuery,
)
from sidecar.query.compounds import (
    BoolQuery,
    ConstantScoreQuery,
    DisMaxQuery,
    FunctionScoreQuery,
    NestedQuery,
    OtherCompoundQuery,
    for_scoring,
)
from sidecar.query.decays import read_functions
from sidecar.query.option_values import options_in, require_no_more, take_choice, take_factor, take_flag
from sidecar.query.plans import Leaf, minimum_of
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.strict_json import Json, decode_object, encode, listed
from sidecar.query.text_reader import OF_ONE_FIELD, TEXT_CLAUSES, read_text, take_minimum

Q = TypeVar("Q", bound=Query)
Members = dict[str, Json]

_AS_A_FILTER = 'If it need not score, it may be of any kind in `{"bool": {"must": {"match": ...}, "filter": ...}}`.'
_AS_A_FUNCTION = 'Index the factor, and use `{"function_score": {"query": ..., "field_value_factor": {"field": ...}}}`.'
_OCCURRENCES = ("must", "should", "filter", "must_not")
_FUNCTIONS = frozenset("filter weight field_value_factor gauss exp linear".split())
_VALUE_QUERIES: dict[str, type[ValueQuery]] = {"term": TermQuery, "terms": TermsQuery, "range": RangeQuery}
# An application fills these with a few values, so each is worth a list as it stands. So are the value queries.
_WITHOUT_MEMBERS: dict[str, type[Query]] = {
    "ids": IdsQuery,
    "rank_feature": RankFeatureQuery,
    "distance_feature": Query,
    **dict.fromkeys(("match_none", "geo_distance", "geo_bounding_box"), TermlessQuery),
}
_OTHER_COMPOUNDS = frozenset(
    "boosting script_score nested has_child has_parent span_near span_or span_not span_first span_multi".split()
)


def read_query(query: Json) -> Query:
    if not isinstance(query, dict) or len(query) != 1:
        return Query(kind="", written=encode(query), refusal=Refusal(Obstacle.UNSUPPORTED, "an empty clause"))
    ((kind, body),) = query.items()
    written, members = encode(query), _members(body)
    if kind in _WITHOUT_MEMBERS:
        return _WITHOUT_MEMBERS[kind](kind=kind, written=written)
    return _READERS.get(kind, _other)(kind, written, members)


def scoring_of(query: Json) -> Query | None:
    """Taken apart down to its texts, if it can be."""
    with suppress(Refusal):
        return for_scoring(read_query(query))
    return None


def survives_writes(leaf: Leaf) -> bool:
    """For one that is not a term's. It may come from the shared store, so it is read from its clause."""
    with suppress(Bypass):
        return read_query(decode_object(leaf.clause)).survives_writes(is_scored=leaf.scored)
    return False


def _members(body: Json) -> Members:
    return body if isinstance(body, dict) else {}


def _inner(members: Members, *names: str) -> tuple[Query, ...]:
    return tuple([read_query(each) for name in names for each in listed(members.get(name, []))])


def _unsupported(kind: str) -> Refusal:
    return Refusal(
        Obstacle.UNSUPPORTED, f"a `{kind}` clause", _AS_A_FUNCTION if kind == "script_score" else _AS_A_FILTER
    )


def _with_options(query: Q, members: Members, read: Callable[[Q, Members], Q]) -> Q:
    """`read` takes out the options that it understands. Any other gives the query a refusal."""
    try:
        scored = read(query, options := options_in(members))
        require_no_more(options)
    except Refusal as refusal:
        return replace(query, refusal=refusal.anew())
    return scored


def _other(kind: str, written: bytes, members: Members) -> Query:
    if kind not in _OTHER_COMPOUNDS:
        return Query(kind=kind, written=written, refusal=_unsupported(kind))
    required = _inner(members, "query", "positive", "clauses", "include", "exclude", "match")
    return (NestedQuery if kind == "nested" else OtherCompoundQuery)(
        required, _inner(members, "negative"), kind=kind, written=written, refusal=_unsupported(kind)
    )


def _match_all(kind: str, written: bytes, members: Members) -> Query:
    return MatchAllQuery(has_options=bool(members), kind=kind, written=written)


def _exists(kind: str, written: bytes, members: Members) -> Query:
    field = members.get("field")
    return ExistsQuery(field if isinstance(field, str) else "", kind=kind, written=written)


def _value(kind: str, written: bytes, members: Members) -> Query:
    fields = tuple([name for name in members if name != "boost" or len(members) == 1])
    has_values = all(value is not None and value != [] for value in members.values())
    return _VALUE_QUERIES[kind](fields, has_values, kind=kind, written=written)


def _pattern(kind: str, written: bytes, members: Members) -> Query:
    has_rewrite = any("rewrite" in _members(each) for each in members.values())
    return PatternQuery(tuple(members), has_rewrite, kind=kind, written=written, refusal=_unsupported(kind))


def _match(kind: str, written: bytes, members: Members) -> Query:
    options = _members(next(iter(members.values()), None)) if kind in OF_ONE_FIELD else members
    query = MatchQuery(
        text=None,
        fields=tuple(members) if kind in ("match", "match_phrase") else (),
        type=kind.removeprefix("match_") if kind in OF_ONE_FIELD else str(options.get("type", "")),
        is_fuzzy="fuzziness" in options,
        has_cutoff="cutoff_frequency" in options,
        kind=kind,
        written=written,
    )
    try:
        return replace(query, text=read_text(kind, options_in(members)))
    except Refusal as refusal:
        return replace(query, refusal=refusal.anew())


def _constant_score(kind: str, written: bytes, members: Members) -> Query:
    return ConstantScoreQuery(read_query(members.get("filter")), kind=kind, written=written)


def _bool(kind: str, written: bytes, members: Members) -> Query:
    query = BoolQuery(
        must=_inner(members, "must"),
        should=_inner(members, "should"),
        filters=_inner(members, "filter"),
        excluded=_inner(members, "must_not", "mustNot"),
        has_options=bool(members.keys() - _OCCURRENCES),
        kind=kind,
        written=written,
    )
    return _with_options(query, members, _bool_options)


def _bool_options(query: BoolQuery, options: Members) -> BoolQuery:
    for name in _OCCURRENCES:
        options.pop(name, None)
    rule, boost = take_minimum(options), _boost(options)
    minimum = minimum_of(rule, len(query.should)) if rule else 0
    if not take_flag(options, "adjust_pure_negative", usual=True) or minimum > len(query.should):
        raise Refusal(Obstacle.UNSUPPORTED, "a `bool` that may match nothing")
    return replace(query, minimum=minimum, boost=boost)


def _dis_max(kind: str, written: bytes, members: Members) -> Query:
    return _with_options(DisMaxQuery(_inner(members, "queries"), kind=kind, written=written), members, _dis_max_options)


def _dis_max_options(query: DisMaxQuery, options: Members) -> DisMaxQuery:
    options.pop("queries", None)
    tie_breaker = take_factor(options, "tie_breaker", 0)
    if not query.queries or tie_breaker > 1:
        raise Refusal(Obstacle.UNSUPPORTED, "an empty or unusual `dis_max`")
    return replace(query, tie_breaker=tie_breaker, boost=_boost(options))


def _function_score(kind: str, written: bytes, members: Members) -> Query:
    functions = [members, *map(_members, listed(members.get("functions", [])))]
    filters = tuple([each for function in functions for each in _inner(function, "filter")])
    inner = read_query(members["query"]) if "query" in members else None
    return _with_options(FunctionScoreQuery(inner, filters, kind=kind, written=written), members, _function_options)


def _function_options(query: FunctionScoreQuery, options: Members) -> FunctionScoreQuery:
    if options.pop("query", None) is None:
        raise Refusal(Obstacle.UNSUPPORTED, "a `function_score` without a query")
    mode = take_choice(options, "boost_mode", "multiply", "sum", "replace", in_any_case=True)
    if _boost(options) != 1:
        raise Refusal(Obstacle.UNSUPPORTED, "a `boost` on `function_score`")
    own = {name: options.pop(name) for name in sorted(options.keys() & _FUNCTIONS)}
    shared = {name: options.pop(name) for name in ("functions", "max_boost", "score_mode") if name in options}
    used = {name for each in (own, *listed(shared.get("functions", []))) for name in options_in(each)}
    require_no_more(dict.fromkeys(used - _FUNCTIONS))
    if not used and not options:
        raise Refusal(Obstacle.UNSUPPORTED, "a `function_score` without functions")
    functions = encode({"function_score": own | shared})
    with suppress(Refusal):
        query = replace(query, from_now=read_functions(own | shared))
    return replace(query, functions=functions, boost_mode=mode, has_only_weights=used <= {"filter", "weight"})


def _boost(options: Members) -> float:
    if not (boost := take_factor(options, "boost", 1)):
        raise Refusal(Obstacle.UNSUPPORTED, "a `boost` of 0")
    return boost


_READERS: dict[str, Callable[[str, bytes, Members], Query]] = {
    "match_all": _match_all,
    "exists": _exists,
    "constant_score": _constant_score,
    "bool": _bool,
    "dis_max": _dis_max,
    "function_score": _function_score,
    **dict.fromkeys(_VALUE_QUERIES, _value),
    **dict.fromkeys(("prefix", "wildcard", "regexp", "fuzzy"), _pattern),
    **dict.fromkeys(TEXT_CLAUSES, _match),
}
