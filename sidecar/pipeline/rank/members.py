"""The indices of a search's target. Each has one Searcher under its own name, whatever name leads to it."""

from collections.abc import Callable
from functools import partial

from cachetools import TTLCache

from sidecar.cluster.background import Background
from sidecar.cluster.engine import ask_rewritten, is_sound, request_as
from sidecar.controls.attempts import Attempt
from sidecar.freshness.lookups import Lookup, Lookups
from sidecar.freshness.tokens import IndexMetadata, Narrowing
from sidecar.query.refusal import Obstacle, Refusal

_NO_MATCH = b'{"size":0,"query":{"match_none":{}}}'
_MAX_REMEMBERED = 4096
_REMEMBERED_SECONDS = 300
# Each has lists of its own, so a new word takes a request for each.
_MAX_INDICES = 16


class Members:
    def __init__(self, lookups: Lookups, background: Background, clock: Callable[[], float]) -> None:
        self._lookups, self._background = lookups, background
        self._may_search: TTLCache[tuple[bytes, str], bool] = TTLCache(_MAX_REMEMBERED, _REMEMBERED_SECONDS, clock)

    def of(self, attempt: Attempt) -> tuple[Attempt, ...]:
        """An attempt for each, in the order of their names. Raises `Refusal`.

        Where a caller may use only its alias, one index has a Searcher of that alias, whose filter the engine applies.
        """
        resolution, parameters = attempt.token.resolution, attempt.parts.parameters
        routing = frozenset(parameters["routing"].split(",")) if "routing" in parameters else None
        indices = [index for index in resolution.indices if index.is_open]
        if attempt.lookup.search.target.expression == indices[0].name:
            return (attempt.of_index(attempt.lookup, Narrowing(routing=routing), 1),) if routing else (attempt,)
        if len(indices) <= _MAX_INDICES:
            self._begin_with(attempt.lookup, [index.name for index in indices])
        try:
            return tuple([self._member(attempt, index, routing, len(indices)) for index in sorted(indices, key=_name)])
        except Refusal as refusal:
            is_unfit = resolution.is_routed or resolution.bypass is not None
            if refusal.obstacle is Obstacle.NOT_YET or len(resolution.indices) > 1 or is_unfit:
                raise
        return (attempt.of_index(attempt.lookup, Narrowing(routing=routing), 1),) if routing else (attempt,)

    def _member(self, attempt: Attempt, index: IndexMetadata, routing: frozenset[str] | None, count: int) -> Attempt:
        lookup, narrowing = attempt.lookup, attempt.token.resolution.narrowings.get(index.name)
        if count > _MAX_INDICES:
            raise Refusal(
                Obstacle.TARGET, f"it has over {_MAX_INDICES} indices", "Search fewer at once, or merge them."
            )
        if narrowing is None:
            raise Refusal(
                Obstacle.TARGET,
                "it is not certain which aliases filter or route it",
                "Name each alias in full, without `*` or `-`.",
            )
        is_by_alias = attempt.token.resolution.uses_aliases
        if is_by_alias and lookup.caller.authenticated and not index.schema.is_opensearch:
            raise Refusal(Obstacle.TARGET, "Elasticsearch may give a caller other rights through an alias")
        if not lookup.watch.rules.are_those_of(index):
            raise Refusal(Obstacle.TARGET, f"its alias has other settings under `indices` than {index.name}")
        if routing and narrowing.routing and not routing & narrowing.routing:
            raise Refusal(Obstacle.UNCERTAIN, "its `routing` and that of its alias have no value in common")
        self._check_may_search(lookup, index.name)
        if (own := self._lookups.of_index(lookup, index)) is None:
            raise Refusal(Obstacle.NOT_YET, f"{index.name} has not been polled under its own name yet")
        both = routing & narrowing.routing if routing and narrowing.routing else routing or narrowing.routing
        return attempt.of_index(own, Narrowing(narrowing.filter, both), count)

    def _begin_with(self, lookup: Lookup, names: list[str]) -> None:
        for name in names:
            self._lookups.note_index(lookup, name)
            if (key := (lookup.caller.scope, name)) not in self._may_search:
                self._background.start((self, key), partial(self._probe, lookup, name))

    def _check_may_search(self, lookup: Lookup, name: str) -> None:
        if (may_search := self._may_search.get((lookup.caller.scope, name))) is None:
            raise Refusal(Obstacle.NOT_YET, f"it is not known yet whether the caller may search {name} by that name")
        if not may_search:
            raise Refusal(Obstacle.TARGET, f"the caller may not search {name} by that name")

    async def _probe(self, lookup: Lookup, name: str) -> None:
        reply = await ask_rewritten(self._background, request_as(lookup.caller, name, "_search", _NO_MATCH))
        if reply.status < 429:
            self._may_search[lookup.caller.scope, name] = (
                is_sound(reply) and b'"total":0,"successful"' not in reply.body
            )


def _name(index: IndexMetadata) -> bytes:
    return index.name.encode("utf-16-be")
