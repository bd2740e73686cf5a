"""Proves, with a caller's own credentials, that a load's documents still show to them as they did.

Which documents they see needs no proof: one is shown only where a ranking for that caller has it. For the fields:

- Each field that the engine finds in some document has a witness, which must come back byte for byte as it is held.
  One that it finds in none must not be in the load. That shows any change of a field filter.
- A mask may change only some values, so witnesses are not enough for text. But a masked field has no postings.
- Where a source may have text that no index shows, nothing can be proved, and the load is made anew.
"""

import asyncio

import msgspec
from msgspec import Raw, Struct

from sidecar.cluster.background import Background, Urgent
from sidecar.cluster.engine import ask_rewritten, is_sound, request_as
from sidecar.cluster.size_guard import SizeGuard, checked
from sidecar.cluster.term_vectors import NoTermVectors, TermVectors
from sidecar.controls.attempts import Attempt
from sidecar.index.documents import documents
from sidecar.index.documents.documents import Documents
from sidecar.index.documents.loads import Load, Pages, read_page, schema_of
from sidecar.query.messages import Reply
from sidecar.query.schema import Schema
from sidecar.query.strict_json import Json

_WITNESSES = 3
_MAX_FIELDS = 300
_FIELDS_AT_ONCE = 20
_MAX_REPLY = 8 << 20


class _Responses(Struct):
    responses: list[Raw]


def provable_fields(shown: dict[str, Json], schema: Schema) -> set[str] | None:
    """The fields whose values a load may hold. None if no proof would cover all that it holds."""
    if not shown.keys() <= {"_source", "version", "seq_no_primary_term"}:  # The others may show sub-fields.
        return None
    types, names = schema.field_types, _plain_names(shown)
    own = {name for name in types if types.get(name.rpartition(".")[0], "object") == "object"}
    fields = {name for name in own if types[name] not in ("object", "alias")}
    if names is None:
        hidden = bool(schema.unindexed)
    else:
        fields = {field for field in fields if any(_overlap(field, name) for name in names)}
        open_ended = [name for name in names if name not in fields]
        hidden = not schema.unindexed.isdisjoint(fields) or any(
            not path or _overlap(path, name) for path in schema.unindexed for name in open_ended
        )
    return None if hidden or len(fields) > _MAX_FIELDS else fields


def _plain_names(shown: dict[str, Json]) -> list[str] | None:
    """None unless only some named parts of the source are shown."""
    source = shown.get("_source")
    source = source.get("includes") if isinstance(source, dict) else source
    names = [source] if isinstance(source, str) else source
    if not isinstance(names, list) or not names:
        return None
    plain = [name for name in names if isinstance(name, str) and "*" not in name]
    return plain if len(plain) == len(names) else None


def _overlap(one: str, other: str) -> bool:
    return f"{one}.".startswith(f"{other}.") or f"{other}.".startswith(f"{one}.")


class LoadRenewal:
    def __init__(self, pages: Pages, guard: SizeGuard, background: Background) -> None:
        self._pages, self._guard, self._engine = pages, guard, Urgent(background)

    async def holds(self, attempt: Attempt, load: Load) -> bool:
        schema, held, unseen = schema_of(attempt), load.documents, load.unseen_fields
        if held is None or unseen is None or (fields := provable_fields(load.shown, schema)) is None:
            return False
        ordered, found = sorted(fields), set[str]()
        for start in range(0, len(ordered), _FIELDS_AT_ONCE):
            if (some := await self._witnessed(attempt, load, held, ordered[start : start + _FIELDS_AT_ONCE])) is None:
                return False
            found |= some
        if not found >= fields - unseen or not await self._have_postings(attempt, found & schema.term_sources.keys()):
            return False
        return await self._recent_agree(attempt, load, held)

    async def _witnessed(self, attempt: Attempt, load: Load, held: Documents, fields: list[str]) -> set[str] | None:
        """Those that some document has. None if a witness differs, or none of a field's is held."""
        lookup, shards = attempt.lookup, schema_of(attempt).shards
        bodies = [documents.page_request(load.shown, _WITNESSES, None, {"exists": {"field": each}}) for each in fields]
        if await self._guard.allows_scripts(lookup.caller, lookup.search.target.expression):
            bodies = [checked(body, limit=_MAX_REPLY // len(bodies)) for body in bodies]
        lines = b"".join(b"{}\n%s\n" % body for body in bodies)
        request = request_as(lookup.caller, lookup.search.target.expression, "_msearch", lines)
        reply = await ask_rewritten(self._engine, request, _MAX_REPLY)
        if reply.status != 200:
            return None
        found = set()
        for field, answer in zip(fields, msgspec.json.decode(reply.body, type=_Responses).responses, strict=True):
            if not is_sound(Reply(200, (), body := bytes(answer))):
                return None
            page = await asyncio.to_thread(read_page, body, load, attempt.token.resolution.indices[0].name)
            verdicts = {verdict for shard in range(shards) for verdict in held.agreement_with(shard, page)}
            if page.records and verdicts != {True}:
                return None
            found |= {field} if page.records else set()
        return found

    async def _have_postings(self, attempt: Attempt, fields: set[str]) -> bool:
        lookup, index = attempt.lookup, attempt.token.resolution.indices[0]
        for shard in range(index.schema.shards):
            vectors = TermVectors(
                self._engine, lookup.caller, lookup.search.target.expression, index.name, index.schema, shard, None
            )
            try:
                fields = fields - await vectors.with_postings(sorted(fields))
            except NoTermVectors:
                return False
        return not fields

    async def _recent_agree(self, attempt: Attempt, load: Load, held: Documents) -> bool:
        """Rights may have been narrowed for a while between two proofs, and these fetched just then."""
        last = [held.last_seq_no(shard) for shard in range(schema_of(attempt).shards)]
        for shard, (proved, now) in enumerate(zip(load.proved_up_to or last, last, strict=True)):
            if now > proved:
                query: Json = {"range": {"_seq_no": {"gt": proved, "lte": now}}}
                async for page in self._pages.of_shard(attempt, load, shard, query):
                    if False in await asyncio.to_thread(held.agreement_with, shard, page):
                        return False
        load.proved_up_to = last
        return True
