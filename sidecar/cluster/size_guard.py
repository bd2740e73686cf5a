"""Bounds a search for documents that no client has asked for. Their sizes cannot be known beforehand.

So the engine itself checks each as it loads it, by a script field that fails the search at the first that is too
large. A script field without values leaves no trace in a hit.
"""

import re
from collections.abc import AsyncIterator, Awaitable, Callable, Sequence
from typing import TypeVar

import msgspec
from cachetools import TTLCache
from msgspec import Raw
from msgspec.structs import replace

from sidecar.cluster.engine import Engine, ask_rewritten, request_as
from sidecar.query import completeness
from sidecar.query.callers import Caller
from sidecar.query.messages import Reply, Request

T = TypeVar("T")

_MAX_REPLY = 8 << 20
# A script counts characters. The rest is for those that take several bytes, and for what stands round a source.
_BYTES_A_CHARACTER = 2
_MAX_CHARACTERS = _MAX_REPLY // _BYTES_A_CHARACTER
# Where no script runs, only their number bounds the documents. This is six of the engine's default pages.
# A client that asks for more at once may have some times its own page fetched.
MOST_UNCHECKED = 60
_MOST_PAGES_UNCHECKED = 3
_REMEMBERED_SECONDS = 300
# A page's size goes by the largest document of late. That is taken to be somewhat larger, and is slowly forgotten.
_MARGIN = 1.5
_DECAY = 0.9

_NAME = "search-sidecar"
_CHECK = "if (size > params.most) { throw new IllegalArgumentException('oversized document: ' + size); } return [];"
# A character outside ASCII may be kept as an escape of six bytes. Base64 tells how many of those there are.
_OF_SOURCE = (
    "def source = params._source; String text = source == null ? '' : source.toString(); int size = text.length(); "
    "if (size > params.most / 3 && size <= params.most) { int more = text.encodeBase64().length() / 4 * 3 - size; "
    "size += 2 * (more < size ? more : size); } " + _CHECK
)
# Reading a source again costs half as much as parsing it, unless many small ones are read in a row.
# Where the source is not stored, or the engine does not show it so, it is parsed after all.
_OF_STORED_SOURCE = (
    "def stored = null; try { stored = params._fields['_source'].value.length; } catch (Exception e) {} "
    "if (stored != null) { int size = stored; " + _CHECK + " } " + _OF_SOURCE
)
_MOST_SCATTERED = 100
_OF_COLUMNS = (
    "int size = 0; for (def name : params.fields) { size += name.length(); "
    "for (def each : doc[name]) { size += each.toString().length() + 3; } } " + _CHECK
)
_oversized = re.compile(rb'"oversized document: (\d+)"').search
_read_members = msgspec.json.Decoder(dict[str, Raw]).decode
_encode = msgspec.json.Encoder().encode


class TooLarge(Exception):
    """A document takes more than its share of a reply."""

    def __init__(self, characters: int) -> None:
        super().__init__(f"it has {characters:,} characters")
        self.characters = characters


class PageSize:
    """How many documents to ask for at once, by the sizes of those that did not fit."""

    def __init__(self) -> None:
        self._largest = 0.0

    def at_most(self, wanted: int) -> int:
        return max(min(wanted, int(_MAX_CHARACTERS / (self._largest or 1))), 1)

    def note_fit(self) -> None:
        self._largest *= _DECAY

    def shrink_for(self, error: TooLarge) -> bool:
        """False if that document would not fit even alone."""
        self._largest = _MARGIN * error.characters
        return error.characters <= _MAX_CHARACTERS


async def in_pages(count: int, most: int, read: Callable[[slice], Awaitable[T]]) -> AsyncIterator[T]:
    """Reads so many documents, `most` at a time or as many as fit. Raises `TooLarge` if one does not fit alone."""
    start, sizes = 0, PageSize()
    while start < count:
        end = start + sizes.at_most(most)
        try:
            page = await read(slice(start, end))
        except TooLarge as error:
            if not sizes.shrink_for(error):
                raise
            continue
        sizes.note_fit()
        yield page
        start = end


class SizeGuard:
    def __init__(self, engine: Engine, clock: Callable[[], float]) -> None:
        self.may_run_scripts = True
        self._engine = engine
        self._runs_scripts: TTLCache[tuple[bytes, str], bool] = TTLCache(4096, _REMEMBERED_SECONDS, clock)

    async def ask(
        self,
        engine: Engine,
        request: Request,
        caller: Caller,
        expression: str,
        *,
        columns: Sequence[str] | None = None,
        limit: int = _MAX_REPLY,
        page: int = 0,
    ) -> Reply:
        """A search whose body has a `size`. Raises `TooLarge`.

        With `columns`, it asks for those fields' doc values. `page` is the number of hits that a client waits for.
        """
        members = _read_members(request.body)
        if not columns and _shows_ids_alone(members) and b'"inner_hits"' not in request.body:
            return await ask_rewritten(engine, request, limit)
        if self.may_run_scripts and self._runs_scripts.get((caller.scope, expression), True):
            body = checked(request.body, request.url, columns, limit)
            reply = await ask_rewritten(engine, replace(request, body=body), limit)
            raise_if_oversized(reply.body)
            if reply.status not in (400, 403) or await self.allows_scripts(caller, expression):
                return reply
        if _size(members) > max(MOST_UNCHECKED, _MOST_PAGES_UNCHECKED * page):
            raise TooLarge(_MAX_CHARACTERS // MOST_UNCHECKED)
        return await ask_rewritten(engine, request, limit)

    async def allows_scripts(self, caller: Caller, expression: str) -> bool:
        if not self.may_run_scripts:
            return False
        if (allows := self._runs_scripts.get((caller.scope, expression))) is None:
            probe = request_as(caller, expression, "_search", checked(b'{"size":1,"query":{"match_none":{}}}'))
            reply = await ask_rewritten(self._engine, probe)
            allows = self._runs_scripts[caller.scope, expression] = reply.status not in (400, 403)
        return allows


def checked(body: bytes, url: str = "", columns: Sequence[str] | None = None, limit: int = _MAX_REPLY) -> bytes:
    """The same search, in which each hit may take its share of a reply."""
    members = _read_members(body)
    parameters = {"most": limit // _BYTES_A_CHARACTER // (_size(members) or 1), "fields": columns or ()}
    of_source = _OF_STORED_SOURCE if _size(members) <= _MOST_SCATTERED else _OF_SOURCE
    script = {"source": _OF_COLUMNS if columns else of_source, "params": parameters}
    scripts = _read_members(members.get("script_fields", b"{}"))
    # A script field makes the engine leave out the source, unless that is asked for.
    shows_source = not (scripts or "stored_fields" in members or "stored_fields=" in url)
    source = {"_source": True} if shows_source else {}
    name = _NAME
    while name in scripts:
        name += "_"
    return _encode(source | members | {"script_fields": scripts | {name: {"script": script}}})


def raise_if_oversized(answer: bytes) -> None:
    if not completeness.is_complete(answer) and (found := _oversized(answer)):
        raise TooLarge(int(found[1]))


def _size(members: dict[str, Raw]) -> int:
    return int(bytes(members["size"]))


def _shows_ids_alone(members: dict[str, Raw]) -> bool:
    shows_more = not members.keys().isdisjoint({"fields", "docvalue_fields", "script_fields", "highlight"})
    if "stored_fields" in members:
        return bytes(members["stored_fields"]) in (b'"_none_"', b'["_none_"]') and not shows_more
    return bytes(members.get("_source", b"")) == b"false" and not shows_more
