"""Makes a search's hits from whole documents: it filters their sources, and highlights them here."""

import asyncio
import time
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import partial
from typing import TYPE_CHECKING, TypeVar
from weakref import WeakKeyDictionary

import msgspec
from cachetools import LRUCache
from msgspec import Raw, Struct, field

from sidecar.cluster.background import Background
from sidecar.cluster.engine import ask_rewritten, is_sound, request_as
from sidecar.cluster.word_terms import WordTerms
from sidecar.compiler import Compiler
from sidecar.controls.attempts import Attempt
from sidecar.execute.hits.sources import Source, text_at
from sidecar.execute.hits.views import HighlightedField, NoView, View, view_of
from sidecar.freshness.lookups import Lookup
from sidecar.pipeline.show.vocabularies import Vocabularies
from sidecar.query.java import Unsure, in_engines_order
from sidecar.query.ranking import Shown, Terms
from sidecar.query.schema import Schema
from sidecar.query.strict_json import encode
from sidecar.query.templates import Template

if TYPE_CHECKING:
    from sidecar.execute.highlighter.page import Highlights

T = TypeVar("T")

NOT_YET = "the highlighter is being compiled, or the caller checked for a document filter"

# In bytes of documents. More than the first is highlighted in a thread; more than the second, by the engine.
_BYTES_ON_THE_LOOP = 100_000
_MAX_BYTES = 2_000_000
# The longest that the event loop is held, in seconds.
_TURN = 0.001
_MAX_CALLERS = 4096
_RETRY_AFTER = 60
_SOURCE = b',"_source":'
# Every document scores 1 here, unless a document filter has been added to the query.
_PROBE = b'{"size":1,"stored_fields":"_none_","track_total_hits":false}'


class _Members(Struct, gc=False):
    """Those of a whole hit after its score."""

    source: Source = field(name="_source")
    fields: Raw = Raw()


_read_members = msgspec.json.Decoder(_Members).decode


def _load_highlighter() -> Callable[..., "Highlights"]:
    from sidecar.execute.highlighter import page

    page.compile_all()
    return page.highlight


class Viewer:
    def __init__(self, words: WordTerms, background: Background) -> None:
        self.compiler = Compiler("highlighting", _load_highlighter)
        self.vocabularies, self._background = Vocabularies(words.store), background
        self._views: WeakKeyDictionary[Template, tuple[Schema, View | str]] = WeakKeyDictionary()
        self._obstacles: LRUCache[tuple[bytes, str], tuple[str, float, float]] = LRUCache(_MAX_CALLERS)
        """By caller and target: what keeps the engine's highlights from being made here, found when, and until when."""

    def view_for(self, attempt: Attempt) -> View | str:
        """Or why there is none."""
        schemas, template = attempt.token.schemas, attempt.lookup.search.template
        if len(schemas) != 1:
            return "the search has several indices"
        (schema,) = schemas.values()
        known = self._views.get(template)
        if known is None or known[0] is not schema:
            try:
                known = self._views[template] = schema, view_of(attempt.parts, schema)
            except NoView as reason:
                known = self._views[template] = schema, str(reason)
        if isinstance(known[1], str) or attempt.parts.highlight is None:
            return known[1]
        if attempt.lookup.caller.authenticated and known[1].reads_index:
            return "a field filter or a mask may hide a stored field, or its offsets, from the engine's highlighter"
        return self._obstacle(attempt.lookup) or known[1]

    async def show(self, attempt: Attempt, view: View, whole: Sequence[Shown], terms: Terms) -> list[Shown | None]:
        """None for each hit that the engine must show."""
        size = sum([len(each.after) for each in whole])
        if size > _MAX_BYTES:
            return [None] * len(whole)
        members = await _in_turns(map(_members_of, whole))
        highlights: list[dict[str, list[str]] | None] = [None if each is None else {} for each in members]
        for highlighted in view.fields:
            found = await self._highlight(attempt, highlighted, members, terms, in_thread=size > _BYTES_ON_THE_LOOP)
            for place, (so_far, fragments) in enumerate(zip(highlights, found, strict=True)):
                if fragments is None:
                    highlights[place] = None
                elif fragments and so_far is not None:
                    so_far[highlighted.name] = fragments
        shown = map(partial(_shown, view), whole, members, highlights)
        if view.filter and size > _BYTES_ON_THE_LOOP and any(len(each.after) > _BYTES_ON_THE_LOOP for each in whole):
            return await asyncio.to_thread(list, shown)
        return await _in_turns(shown)

    async def _highlight(
        self,
        attempt: Attempt,
        highlighted: HighlightedField,
        members: Sequence[_Members | None],
        query_terms: Terms,
        *,
        in_thread: bool,
    ) -> Sequence[list[str] | None]:
        (schema,), source, options = attempt.token.schemas.values(), highlighted.source, highlighted.options
        terms = highlighted.own(query_terms)
        texts = await _in_turns(_text_of(each, source.path, schema.max_analyzed_offset) for each in members)
        if source.is_keyword:
            values = {term if isinstance(term, str) else term.text for term in terms}
            return [[] if text is not None and values.isdisjoint(text.split("\0")) else None for text in texts]
        analyzer = source.analyzer
        vocabulary = None if analyzer is None else self.vocabularies.of(attempt, schema.generation, analyzer)
        assert self.compiler.result is not None
        run = partial(self.compiler.result, [text or "" for text in texts], [*terms], options, vocabulary)
        found = await asyncio.to_thread(run) if in_thread else run()
        if analyzer and vocabulary and attempt.may_ask and (found.new_tokens or found.new_runs):
            before = attempt.cost
            if not await self.vocabularies.learn(attempt, vocabulary, analyzer, found.new_tokens, found.new_runs):
                self._note(attempt.lookup, "the engine does not analyse the documents' words", _RETRY_AFTER)
            attempt.count_as_investment(before)
            found = await asyncio.to_thread(run) if in_thread else run()
        return [None if text is None else each for text, each in zip(texts, found.fragments, strict=True)]

    def _obstacle(self, lookup: Lookup) -> str:
        if not lookup.watch.rules.highlighter:
            return "`snippets.highlighter` is off"
        self.compiler.start()
        key = lookup.caller.scope, lookup.search.target.expression
        known = self._obstacles.get(key)
        if known is None or known[1] < lookup.since or known[2] < lookup.at:
            if lookup.accepted:
                self._background.start((self, key), partial(self._probe, lookup))
            return NOT_YET
        if known[0] or self.compiler.result:
            return known[0]
        return NOT_YET if self.compiler.is_running else "the highlighter cannot be compiled"

    async def _probe(self, lookup: Lookup) -> None:
        request = request_as(lookup.caller, lookup.search.target.expression, "_search", _PROBE)
        reply = await ask_rewritten(self._background, request)
        if not is_sound(reply) or b'"max_score":null' in reply.body:
            self._note(lookup, "the engine does not show whether the caller has a document filter", _RETRY_AFTER)
        elif b'"max_score":1.0,' in reply.body:
            self._note(lookup, "")
        else:
            self._note(lookup, "the engine also highlights the terms of the caller's document filter")

    def _note(self, lookup: Lookup, obstacle: str, seconds: float = float("inf")) -> None:
        self._obstacles[lookup.caller.scope, lookup.search.target.expression] = obstacle, lookup.at, lookup.at + seconds


async def _in_turns(lazy: Iterable[T]) -> list[T]:
    made, began = [], time.monotonic()
    for each in lazy:
        made.append(each)
        if time.monotonic() - began > _TURN:
            await asyncio.sleep(0)
            began = time.monotonic()
    return made


def _members_of(whole: Shown) -> _Members | None:
    try:
        return _read_members(b"{%s}" % whole.after[1:])
    except (ValueError, RecursionError):
        return None


def _text_of(members: _Members | None, path: Sequence[str], longest: int) -> str | None:
    if members is None:
        return None
    try:
        text = text_at(members.source, path)
    except (Unsure, ValueError, RecursionError):
        return None
    # The engine fails the search for a longer one.
    return text if 2 * len(text) <= longest or len(text.encode("utf-16-le")) <= 2 * longest else None


def _shown(view: View, whole: Shown, members: _Members | None, highlights: dict[str, list[str]] | None) -> Shown | None:
    if members is None or highlights is None:
        return None
    if len(highlights) > 1:
        highlights = {name: highlights[name] for name in in_engines_order(tuple(highlights))}
    highlight = b',"highlight":' + encode(highlights) if highlights else b""
    if view.shows_source and view.filter is None:
        return Shown(whole.before, whole.after, highlight)
    with suppress(Unsure, ValueError, RecursionError):
        source = _SOURCE + view.filter.apply(members.source) if view.filter else b""
        fields = b',"fields":' + members.fields if members.fields else b""
        return Shown(whole.before, whole.after[: whole.after.index(_SOURCE)] + source + fields, highlight)
    return None
