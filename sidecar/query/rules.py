"""The building blocks of the allowlist.

A rule takes a JSON value and returns its canonical form, or raises `Bypass`. Keys are sorted only where the rule
knows that their order has no meaning.

Whether `now` reads the clock depends on the field that it is aimed at, which only the index's mapping tells. So a rule
adds such fields (or patterns) to a set, and "*" when it cannot tell which field is meant.
"""

import re
from collections.abc import Callable, Iterable, Mapping

from sidecar.query.bypass import Bypass, Bypasses, Reason
from sidecar.query.strict_json import Json

Rule = Callable[[Json, set[str]], Json]

ANY_FIELD = "*"
_DATE_MATH = re.compile(r"\s*now(?![^\W\d])")
# In query syntax a value may start anywhere, and may be spelt with escapes.
_DATE_MATH_IN_SYNTAX = re.compile(r"(?<![^\W\d])now(?![^\W\d])")
# Keys that overwrite each other in the engine's parser. Where two of a set meet, the last wins, so order is kept.
_RIVALS = [
    frozenset(names.split())
    for names in (
        "gt gte from include_lower",
        "lt lte to include_upper",
        "tags_schema pre_tags post_tags",
        "aggs aggregations",
        "value wildcard",
        "pre post dist",
        "interval calendar_interval fixed_interval",
        "tdigest hdr",
        "jlh mutual_information chi_square gnd percentage",
        "saturation log sigmoid linear",
        "term phrase completion",
        "includes include",
        "excludes exclude",
    )
]

_KNOWN_BYPASSES = {
    **dict.fromkeys(
        "script scripted_metric moving_fn script_heuristic runtime_mappings derived".split(),
        Reason.SCRIPT,
    ),
    **dict.fromkeys(("indexed_shape", "percolate"), Reason.LOOKUP),
    **dict.fromkeys(("scroll", "pit", "slice"), Reason.STATEFUL),
    **dict.fromkeys(("profile", "explain"), Reason.DIAGNOSTIC),
    **dict.fromkeys(("search_pipeline", "neural", "neural_sparse", "hybrid", "ext"), Reason.PIPELINE),
    **dict.fromkeys(("wrapper", "template", "collate"), Reason.TEMPLATE),
    "terminate_after": Reason.PARTIAL,
}


def refusal(name: str) -> Bypass:
    return Bypass(_KNOWN_BYPASSES.get(name, Reason.UNKNOWN), name)


def members(value: Json) -> dict[str, Json]:
    if not isinstance(value, dict):
        raise Bypass(Reason.UNKNOWN, "an object was expected")
    return value


def says_now(value: Json) -> bool:
    if isinstance(value, str):
        return _DATE_MATH.match(value) is not None
    if isinstance(value, dict):
        return any(map(says_now, value.values()))
    return isinstance(value, list) and any(map(says_now, value))


def syntax_says_now(query: Json) -> bool:
    return isinstance(query, str) and ("\\u" in query or bool(_DATE_MATH_IN_SYNTAX.search(query.replace("\\", ""))))


def text(value: Json, clock_fields: set[str]) -> Json:
    """Scalars, or arrays of them, that are never read as a date."""
    if isinstance(value, dict):
        raise refusal(next(iter(value), "{}"))
    if isinstance(value, list):
        for item in value:
            text(item, clock_fields)
    return value


def plain(value: Json, clock_fields: set[str]) -> Json:
    """Scalars, or arrays of them."""
    if says_now(text(value, clock_fields)):
        clock_fields.add(ANY_FIELD)
    return value


def data(value: Json, clock_fields: set[str]) -> Json:
    """Any JSON that is only data, such as a point, a shape or a bound. Kept in its order."""
    if isinstance(value, dict):
        for name, member in value.items():
            if name in ("script", "indexed_shape"):
                raise refusal(name)
            data(member, clock_fields)
    elif isinstance(value, list):
        for item in value:
            data(item, clock_fields)
    else:
        plain(value, clock_fields)
    return value


def switched_off(name: str) -> Rule:
    """A flag that is understood only when false."""

    def rule(value: Json, clock_fields: set[str]) -> Json:
        if value is not False:
            raise refusal(name)
        return value

    return rule


def options(plain_names: str = "", /, **rules: Rule) -> Rule:
    """An object with known keys. `plain_names` lists those whose values are `plain`."""
    table = dict.fromkeys(plain_names.split(), plain) | rules
    rivals = [names for names in _RIVALS if len(names & table.keys()) > 1]

    def rule(value: Json, clock_fields: set[str]) -> Json:
        given = members(value)
        ordered = len(given) > 1 and any(len(names & given.keys()) > 1 for names in rivals)
        canonical, bypasses = {}, Bypasses()
        for name in given if ordered else sorted(given):
            with bypasses:
                if name not in table:
                    raise refusal(name)
                canonical[name] = table[name](given[name], clock_fields)
        bypasses.raise_any()
        return canonical

    return rule


def one_of(table: Mapping[str, Rule]) -> Rule:
    """An object whose one key names its kind. The table may be filled later, for rules that contain themselves."""

    def rule(value: Json, clock_fields: set[str]) -> Json:
        given = members(value)
        if len(given) != 1:
            raise Bypass(Reason.UNKNOWN, "exactly one clause was expected")
        ((name, body),) = given.items()
        if name not in table:
            raise refusal(name)
        return {name: table[name](body, clock_fields)}

    return rule


def named(inner: Rule) -> Rule:
    """An object whose keys the user chose. Their order shows in the answer, so it is kept."""
    return lambda value, clock_fields: dict(
        zip(given := members(value), _each(inner, given.values(), clock_fields), strict=True)
    )


def many(inner: Rule) -> Rule:
    """One value, or an array of them."""
    return lambda value, clock_fields: (
        _each(inner, value, clock_fields) if isinstance(value, list) else inner(value, clock_fields)
    )


def _each(rule: Rule, values: Iterable[Json], clock_fields: set[str]) -> list[Json]:
    canonical, bypasses = [], Bypasses()
    for value in values:
        with bypasses:
            canonical.append(rule(value, clock_fields))
    bypasses.raise_any()
    return canonical


def short_or(inner: Rule) -> Rule:
    """A scalar as shorthand, or the full object."""
    return lambda value, clock_fields: (inner if isinstance(value, dict) else plain)(value, clock_fields)


def by_field(inner: Rule, plain_names: str = "", /, **rules: Rule) -> Rule:
    """An object with one key that names a field, beside the given options."""
    table = dict.fromkeys(plain_names.split(), plain) | rules

    def rule(value: Json, clock_fields: set[str]) -> Json:
        given = members(value)
        if len(given.keys() - table.keys()) > 1:
            raise Bypass(Reason.UNKNOWN, "one field was expected")
        canonical = {}
        for name in sorted(given):
            if name in table:
                canonical[name] = table[name](given[name], clock_fields)
                continue
            inside: set[str] = set()
            canonical[name] = inner(given[name], inside)
            if inside:
                clock_fields.add(name)
        return canonical

    return rule
