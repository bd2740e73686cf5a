"""From a search's words to its plan. Words whose terms are not known yet are asked of the engine."""

from collections.abc import Sequence
from functools import partial

from sidecar.cluster.engine import Engine
from sidecar.cluster.word_terms import Analyzer, WordTerms
from sidecar.freshness.lookups import Lookup
from sidecar.query.plan_builder import plan_for
from sidecar.query.plans import NotComposable, Plan
from sidecar.query.schema import Schema
from sidecar.query.shapes import Shape

_MAX_ANALYZERS = 4096


class _UnknownWords(NotComposable):
    def __init__(self, analyzer: Analyzer, words: Sequence[str]) -> None:
        self.analyzer, self.words = analyzer, words


class Planner:
    def __init__(self, words: WordTerms) -> None:
        self._words = words
        self._analyzers: dict[tuple[bytes, str, bytes, str, str | None], Analyzer] = {}

    def analyzer(self, lookup: Lookup, schema: Schema, field: str, chosen: str | None = None) -> Analyzer:
        caller, expression = lookup.caller, lookup.search.target.expression
        key = caller.scope, expression, schema.generation, field, chosen
        if (analyzer := self._analyzers.get(key)) is None:
            if len(self._analyzers) >= _MAX_ANALYZERS:
                self._analyzers.clear()
            analyzer = self._analyzers[key] = Analyzer(
                self._words, caller, expression, schema, field, of_queries=True, chosen=chosen
            )
        return analyzer

    def plan_at_once(self, lookup: Lookup, schema: Schema, shape: Shape) -> Plan:
        """For a shape that suits the schema. Raises `NotComposable`."""
        return plan_for(shape, partial(self._terms_of, lookup, schema), schema)

    async def plan(self, lookup: Lookup, schema: Schema, shape: Shape, engine: Engine | None) -> Plan | None:
        """Without an engine to ask, unknown words are left to the background."""
        asked: set[tuple[bytes, tuple[str, ...]]] = set()
        while True:
            try:
                return self.plan_at_once(lookup, schema, shape)
            except _UnknownWords as unknown:
                analyzer = unknown.analyzer
                words = tuple(word for word in unknown.words if analyzer.tokens(word, lookup.analysed_since) is None)
            except NotComposable:
                return None
            if engine is None:
                self._words.analyse_later(analyzer, words)
                return None
            # A full store may refuse a word, which must not be asked for again and again.
            if (analyzer.key, words) in asked or not await self._words.analyse(analyzer, words, engine):
                return None
            asked.add((analyzer.key, words))

    def _terms_of(
        self, lookup: Lookup, schema: Schema, field: str, words: Sequence[str], chosen: str | None
    ) -> list[str]:
        analyzer = self.analyzer(lookup, schema, field, chosen)
        if (terms := analyzer.terms(words, lookup.analysed_since)) is None:
            raise _UnknownWords(analyzer, words)
        return terms
