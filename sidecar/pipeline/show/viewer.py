"""Whether a caller's hits may be made from whole documents, and the requests and threads that this takes."""

import asyncio
from collections.abc import Sequence
from functools import partial
from math import inf
from typing import NamedTuple
from weakref import WeakKeyDictionary

from cachetools import LRUCache

from sidecar.cluster.background import Background
from sidecar.cluster.engine import ask_rewritten, is_sound, request_as
from sidecar.cluster.word_terms import WordTerms
from sidecar.compiler import Compiler
from sidecar.controls.attempts import Attempt
from sidecar.execute.hits.viewing import BoundView, Highlighter, Viewed, is_quick_to_show
from sidecar.execute.hits.views import View, view_of
from sidecar.freshness.lookups import Lookup
from sidecar.pipeline.rank.obstacles import HIGHLIGHTER_IS_OFF
from sidecar.pipeline.show.gathering import Source
from sidecar.pipeline.show.offset_fetcher import learn_offsets
from sidecar.pipeline.show.vocabularies import Vocabularies
from sidecar.pipeline.show.vocabulary_loader import VocabularyLoader
from sidecar.query.ranking import Shown, Terms
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.schema import Schema
from sidecar.query.templates import Template

_NOT_YET = Refusal(Obstacle.NOT_YET, "the highlighter is being compiled, or the caller checked for a document filter")
_MAX_CALLERS = 4096
# For one template, by the mappings of its indices.
_MAX_VIEWS = 20
_RETRY_AFTER = 60
# Every document scores 1 here, unless a document filter has been added to the query.
_PROBE = b'{"size":1,"stored_fields":"_none_","track_total_hits":false}'


class _Finding(NamedTuple):
    """Of one caller on one target."""

    obstacle: str
    """What keeps the engine's highlights from being made here. Empty if nothing does."""
    at: float
    until: float


def _load_highlighter() -> Highlighter:
    from sidecar.execute.highlighter import page

    page.compile_all()
    return page


class Viewer:
    def __init__(self, words: WordTerms, background: Background) -> None:
        self.compiler = Compiler("highlighting", _load_highlighter)
        self.vocabularies, self._background = Vocabularies(words.store), background
        self._loader = VocabularyLoader(self.vocabularies, background)
        self._views: WeakKeyDictionary[Template, dict[bytes, View | Refusal]] = WeakKeyDictionary()
        self._findings: LRUCache[tuple[bytes, str], _Finding] = LRUCache(_MAX_CALLERS)

    def view_for(self, attempt: Attempt) -> BoundView | Refusal:
        if len(attempt.token.schemas) != 1:
            return Refusal(Obstacle.TARGET, "the search has several indices")
        (schema,) = attempt.token.schemas.values()
        if isinstance(view := self._view_of(attempt, schema), Refusal):
            return view
        if attempt.parts.highlight is None:
            return BoundView(view, None, {}, schema.max_analyzed_offset, inf, self.vocabularies.offsets, None)
        if attempt.lookup.caller.authenticated and view.reads_index:
            hidden = "a field filter or a mask may hide a stored field, or its offsets, from the engine's highlighter"
            return Refusal(Obstacle.HIGHLIGHT, hidden)
        if isinstance(probed_at := self._probed_at(attempt.lookup), Refusal):
            return probed_at
        analyzers = {
            analyzer for each in view.fields if (analyzer := each.source.analyzer) and not each.source.needs_offsets
        }
        vocabularies = {each: self.vocabularies.of(attempt, schema.analysis, each) for each in analyzers}
        offsets = (
            self.vocabularies.offsets,
            (attempt.lookup.caller.scope, schema.generation, attempt.lookup.watch.purged_at),
        )
        return BoundView(view, self.compiler.result, vocabularies, schema.max_analyzed_offset, probed_at, *offsets)

    async def show(self, source: Source, whole: Sequence[Shown], terms: Terms) -> list[Shown | None]:
        """None for each hit that the engine must show."""
        attempt, documents, view = source
        assert view is not None
        viewed = await _viewed(view, whole, terms)
        if not ((viewed.lacking or viewed.unanalysed) and attempt.may_ask):
            return viewed.shown
        before = attempt.cost
        for analyzer, lacking in viewed.lacking:
            if not await self.vocabularies.learn(
                attempt, attempt.lookup, view.vocabularies[analyzer], analyzer, lacking
            ):
                self._note(attempt.lookup, "the engine does not analyse the documents' words", _RETRY_AFTER)
        if viewed.lacking and documents is not None:
            self._loader.note_missed(attempt.lookup, view, documents, (attempt.cost - before).latency)
        for field, texts in viewed.unanalysed.items():
            if not await learn_offsets(attempt, view.offsets, (view.owner, field), field, texts):
                self._note(attempt.lookup, "the engine gives no term vectors of the documents' texts", _RETRY_AFTER)
        self.vocabularies.count()
        attempt.count_as_investment(before)
        return (await _viewed(view, whole, terms)).shown

    def _view_of(self, attempt: Attempt, schema: Schema) -> View | Refusal:
        known = self._views.setdefault(attempt.lookup.search.template, {})
        if schema.generation not in known:
            if len(known) >= _MAX_VIEWS:
                known.clear()
            try:
                known[schema.generation] = view_of(attempt.parts, schema)
            except Refusal as refusal:
                known[schema.generation] = refusal.anew()
        return known[schema.generation]

    def _probed_at(self, lookup: Lookup) -> float | Refusal:
        """When nothing was last found in the way of this caller's highlights."""
        if not lookup.watch.rules.highlighter:
            return HIGHLIGHTER_IS_OFF
        self.compiler.start()
        key = lookup.caller.scope, lookup.watch.target.expression
        finding = self._findings.get(key)
        if finding is None or finding.at < lookup.since or finding.until < lookup.at:
            if lookup.accepted:
                self._background.start((self, key), partial(self._probe, lookup))
            return _NOT_YET
        if finding.obstacle:
            return Refusal(Obstacle.HIGHLIGHT, finding.obstacle)
        if self.compiler.result:
            return finding.at
        return (
            _NOT_YET if self.compiler.is_running else Refusal(Obstacle.HIGHLIGHT, "the highlighter cannot be compiled")
        )

    async def _probe(self, lookup: Lookup) -> None:
        request = request_as(lookup.caller, lookup.watch.target.expression, "_search", _PROBE)
        reply = await ask_rewritten(self._background, request)
        if not is_sound(reply) or b'"max_score":null' in reply.body:
            self._note(lookup, "the engine does not show whether the caller has a document filter", _RETRY_AFTER)
        elif b'"max_score":1.0,' in reply.body:
            self._note(lookup, "")
        else:
            self._note(lookup, "the engine also highlights the terms of the caller's document filter")

    def _note(self, lookup: Lookup, obstacle: str, seconds: float = inf) -> None:
        key = lookup.caller.scope, lookup.watch.target.expression
        self._findings[key] = _Finding(obstacle, lookup.at, lookup.at + seconds)


async def _viewed(view: BoundView, whole: Sequence[Shown], terms: Terms) -> Viewed:
    return view.show(whole, terms) if is_quick_to_show(whole) else await asyncio.to_thread(view.show, whole, terms)
