"""Which indices a search names, and which of their hits it asks for."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from msgspec import Struct

from sidecar.query.bypass import Bypass, Reason

_INDEX_EXPRESSION = re.compile(r"(?:(?:_all|[^_\s\\/?\"<>|,#%+\ufffd][^\s\\/?\"<>|,#%+\ufffd]*)(?:,(?!$)|$))+")
_MAX_EXPRESSION = 1000
_WILDCARD_STATES = frozenset({"open", "closed", "hidden", "none", "all"})


class Target(Struct, frozen=True, gc=False, cache_hash=True):
    """The indices that a search names: concrete ones, aliases, data streams and patterns."""

    expression: str
    expand_wildcards: str = "open"

    @property
    def names(self) -> list[str]:
        return self.expression.split(",")

    @property
    def patterns(self) -> list[str]:
        """Its names with * for `_all`, which to the cluster state means hidden indices too."""
        return ["*" if name == "_all" else name for name in self.names]


class Window(NamedTuple):
    start: int
    size: int

    @property
    def end(self) -> int:
        return self.start + self.size


NO_HITS = Window(0, 0)


def target_of(expression: str, parameters: Mapping[str, str]) -> Target:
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
