"""From a query that has passed the allowlist to its shape."""

import re
from contextlib import suppress

from sidecar.query.option_values import options_in, require_no_more, take_choice, take_factor, take_flag
from sidecar.query.plans import minimum_of
from sidecar.query.shapes import Combined, DisMax, FunctionScore, Shape, Shapeless, WholeClause, texts_in
from sidecar.query.strict_json import Json, encode, listed
from sidecar.query.text_reader import TEXT_CLAUSES, read_text, take_minimum

# An application fills these with a few values, so each is worth a list as it stands.
_WHOLE = frozenset(
    """term terms range exists ids match_all match_none constant_score rank_feature distance_feature geo_distance
    geo_bounding_box""".split()
)
_EVERYTHING = re.compile(rb'\{"(match_all|bool)":\{("(must|should|filter|must_not)":\[\],?)*\}\}')
_FUNCTIONS = frozenset("filter weight field_value_factor gauss exp linear".split())


def read_shape(query: Json) -> Shape:
    """Raises `Shapeless`."""
    for may_filter_by_text in (False, True):
        if any(texts_in(shape := _Reader(may_filter_by_text).read(query))):
            return shape
    raise Shapeless("it searches for no text")


def shape_of(query: Json) -> Shape | None:
    with suppress(Shapeless):
        return read_shape(query)
    return None


def filter_of(clause: Json) -> bytes | None:
    """None if every document passes it."""
    return None if _EVERYTHING.fullmatch(written := encode(clause)) else written


class _Reader:
    def __init__(self, may_filter_by_text: bool) -> None:
        self._may_filter_by_text = may_filter_by_text

    def read(self, query: Json) -> Shape:
        if not isinstance(query, dict) or len(query) != 1:
            raise Shapeless("it searches for no text")
        ((kind, body),) = query.items()
        if kind in _WHOLE:
            return WholeClause(encode(query))
        if kind in TEXT_CLAUSES:
            return read_text(kind, options_in(body))
        readers = {"bool": self._bool, "dis_max": self._dis_max, "function_score": self._function_score}
        if kind not in readers:
            raise Shapeless(f"a `{kind}` clause")
        shape = readers[kind](options := options_in(body))
        require_no_more(options)
        return shape

    def _bool(self, options: dict[str, Json]) -> Shape:
        whole = encode({"bool": options})
        must, should, filters, excluded = (
            listed(options.pop(name, [])) for name in ("must", "should", "filter", "must_not")
        )
        rule, boost = take_minimum(options), _boost(options)
        minimum = minimum_of(rule, len(should)) if rule else 0
        if not take_flag(options, "adjust_pure_negative", usual=True) or minimum > len(should):
            raise Shapeless("a `bool` that may match nothing")
        unscored, filters = self._texts_among(filters)
        if not (must or should or unscored):
            return WholeClause(whole)
        minimum = max(minimum, not (must or filters or unscored))
        kept = [each for each in filters if filter_of(each)] if must or minimum or unscored else filters
        return Combined(
            tuple(map(self.read, must)),
            tuple(map(self.read, should)),
            tuple(map(encode, kept)),
            tuple(map(encode, excluded)),
            minimum,
            unscored,
            boost,
        )

    def _texts_among(self, filters: list[Json]) -> tuple[tuple[Shape, ...], list[Json]]:
        """Those that are to be taken apart, and the others."""
        texts, others = [], []
        for clause in filters:
            if self._may_filter_by_text and (shape := shape_of(clause)) is not None:
                texts.append(shape)
            else:
                others.append(clause)
        return tuple(texts), others

    def _dis_max(self, options: dict[str, Json]) -> Shape:
        queries = tuple(map(self.read, listed(options.pop("queries", []))))
        tie_breaker = take_factor(options, "tie_breaker", 0)
        if not queries or tie_breaker > 1:
            raise Shapeless("an empty or unusual `dis_max`")
        return DisMax(queries, tie_breaker, _boost(options))

    def _function_score(self, options: dict[str, Json]) -> Shape:
        query = self.read(options.pop("query", None))
        mode = take_choice(options, "boost_mode", "multiply", "sum", "replace", in_any_case=True)
        if _boost(options) != 1:
            raise Shapeless("a `boost` on `function_score`")
        own = {name: options.pop(name) for name in sorted(options.keys() & _FUNCTIONS)}
        shared = {name: options.pop(name) for name in ("functions", "max_boost", "score_mode") if name in options}
        used = {name for each in (own, *listed(shared.get("functions", []))) for name in options_in(each)}
        require_no_more(dict.fromkeys(used - _FUNCTIONS))
        if not used and not options:
            raise Shapeless("a `function_score` without functions")
        return FunctionScore(query, encode({"function_score": own | shared}), mode, used <= {"filter", "weight"})


def _boost(options: dict[str, Json]) -> float:
    if not (boost := take_factor(options, "boost", 1)):
        raise Shapeless("a `boost` of 0")
    return boost
