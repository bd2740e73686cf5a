"""From a request to a `Search`, or to the reason why it is not understood."""

import re
from collections.abc import Mapping
from hashlib import blake2b
from typing import NamedTuple
from urllib.parse import unquote

from msgspec import Struct

from sidecar.search import strict_json
from sidecar.search.bodies import BODIES
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.completeness import hidden_signs
from sidecar.search.parameters import ALLOWED, check_parameters, read_parameters
from sidecar.search.rules import ANY_FIELD, members, syntax_says_now
from sidecar.search.strict_json import Json
from sidecar.search.words import words_in, words_of

_INDEX_EXPRESSION = re.compile(r"(?:(?:_all|[^_\s\\/?\"<>|,#%+\ufffd][^\s\\/?\"<>|,#%+\ufffd]*)(?:,(?!$)|$))+")
_COUNT = re.compile(r"[0-9]{1,9}")
# These change the hits with the window's size, or the answer's layout.
_UNSLICEABLE = frozenset({"rescore", "collapse", "suggest", "suggest_field", "filter_path", "pretty"})
_MAX_EXPRESSION = 1000
_WILDCARD_STATES = frozenset({"open", "closed", "hidden", "none", "all"})
_NO_FIELDS: frozenset[str] = frozenset()


class Target(Struct, frozen=True, gc=False, cache_hash=True):
    """The indices that a search names: concrete ones, aliases, data streams and patterns."""

    expression: str
    expand_wildcards: str = "open"

    @property
    def names(self) -> list[str]:
        return self.expression.split(",")


class Window(NamedTuple):
    start: int
    size: int

    @property
    def end(self) -> int:
        return self.start + self.size


class Search(Struct, frozen=True, gc=False):
    """A `_search` or `_count`, or one item of an `_msearch`, of which every part is understood."""

    endpoint: str
    target: Target
    key: bytes
    """Equal for requests that differ only in spacing and in key order without meaning."""
    clock_fields: frozenset[str]
    """It reads the clock if one of these fields, or patterns, is a date."""
    hidden_signs: tuple[str, ...]
    """The signs of failure that its `filter_path` would hide."""
    words: tuple[str, ...]
    window: Window | None
    """`from` and `size`, if it asks for hits and they are plain numbers."""
    parameters: tuple[tuple[str, str], ...]
    body: bytes
    """Both canonical, and without the window."""
    is_sliceable: bool
    """Whether its hits are the same however large the window is."""
    series: bytes
    """Equal for all pages of a sliceable search. Else the key."""
    after: bytes
    """Its `search_after`, if it is sliceable."""
    is_first_page: bool

    @property
    def is_pinned(self) -> bool:
        """Whether it always goes to the same copy of each shard. `_shards:` chooses shards, but no copy."""
        return not (dict(self.parameters).get("preference") or "_").startswith("_")


def parse_search(endpoint: str, index: str, query_string: str, body: bytes) -> Search:
    parameters = read_parameters(query_string)
    check_parameters(parameters, ALLOWED[endpoint])
    return understand(endpoint, unquote(index), parameters, body)


def understand(endpoint: str, expression: str, parameters: Mapping[str, str], body: bytes) -> Search:
    """`parameters` have passed their allowlist already."""
    target = _target(expression, parameters)
    clock_fields = {ANY_FIELD} if syntax_says_now(parameters.get("q")) else set()
    parameters = dict(parameters)
    try:
        canonical = dict(members(BODIES[endpoint](strict_json.decode_object(body), clock_fields))) if body else {}
        window = _take_window(parameters, canonical) if endpoint == "_search" else None
        # No body and an empty object are kept apart for `_count?q=`, which takes the one and refuses the other.
        text, ordered = strict_json.encode(canonical) if body or window else b"", tuple(sorted(parameters.items()))
        sliceable = window is not None and _UNSLICEABLE.isdisjoint(canonical.keys() | parameters.keys())
        if window is not None and window.start and "search_after" in canonical:
            raise Bypass(Reason.UNKNOWN, "search_after with from, which the engine refuses")
        after = strict_json.encode(canonical.pop("search_after")) if sliceable and "search_after" in canonical else b""
        meaning = strict_json.encode([endpoint, target.expression, ordered]) + (
            strict_json.encode(canonical) if after else text
        )
    except (RecursionError, UnicodeEncodeError) as error:
        raise Bypass(Reason.MALFORMED, type(error).__name__) from None
    series = blake2b(meaning, digest_size=20)
    whole = series.copy()
    whole.update(strict_json.encode(window) + after)
    key = whole.digest()
    return Search(
        endpoint=endpoint,
        target=target,
        key=key,
        clock_fields=frozenset(clock_fields) if clock_fields else _NO_FIELDS,
        hidden_signs=hidden_signs(parameters),
        words=words_in(parameters["q"]) if "q" in parameters else words_of(canonical.get("query")),
        window=window,
        parameters=ordered,
        body=text,
        is_sliceable=sliceable,
        series=series.digest() if sliceable else key,
        after=after,
        is_first_page=not (after or (window and window.start)),
    )


def _take_window(parameters: dict[str, str], body: dict[str, Json]) -> Window | None:
    numbers = []
    for name, usual in (("from", 0), ("size", 10)):
        number = body.get(name, usual)
        if name in parameters:
            number = int(parameters[name]) if name not in body and _COUNT.fullmatch(parameters[name]) else None
        if not isinstance(number, int) or isinstance(number, bool) or not 0 <= number < 1 << 30:
            return None
        numbers.append(number)
    if not numbers[1]:
        return None
    for name in ("from", "size"):
        parameters.pop(name, None)
        body.pop(name, None)
    return Window(*numbers)


def _target(expression: str, parameters: Mapping[str, str]) -> Target:
    if "<" in expression:
        raise Bypass(Reason.CLOCK, "a date-math index name")
    if ":" in expression:
        raise Bypass(Reason.LOOKUP, "another cluster")
    expression = expression or "_all"
    states = parameters.get("expand_wildcards", "open")
    if (
        len(expression) > _MAX_EXPRESSION
        or not _INDEX_EXPRESSION.fullmatch(expression)
        or not expression.isprintable()
        or expression in (".", "..")
        or not _WILDCARD_STATES.issuperset(states.split(","))
    ):
        raise Bypass(Reason.UNKNOWN, "the index expression")
    return Target(expression, states)
