"""Reads what a caller sees of a target, with their own credentials. Neither engine tells a reader their filters.

- **Documents.** A profile shows the query that the shards run, with any filter that a gateway has added. Both engines
  refuse it under a document filter of their own, and then the `_seq_no` of all visible documents are summed up.
- **Fields.** A few witnesses between them have every field that the caller finds, and must come back as they were.
- **Masks.** One may change only some values, so witnesses are not enough for text. But a masked field has no postings.
  Term vectors show that, and for nested text a search for a witness's own value does.
"""

import re
from collections.abc import Iterable

import msgspec
from msgspec import Raw, Struct, field

from sidecar.cluster.client import Control
from sidecar.cluster.engine import Engine, EngineUnavailable, Oversized, ask_rewritten, request_as
from sidecar.cluster.metadata import filter_digest
from sidecar.cluster.security import Security, SecurityReader, has_no_field_rules
from sidecar.cluster.size_guard import SizeGuard, TooLarge
from sidecar.cluster.term_vectors import NoTermVectors, TermVectors
from sidecar.freshness.rights import Denied, Interrupted, Unprovable, View
from sidecar.freshness.tokens import IndexMetadata, Resolution
from sidecar.query.callers import Caller
from sidecar.query.messages import Reply, Request
from sidecar.query.parts import digest
from sidecar.query.schema import Schema
from sidecar.query.strict_json import Json
from sidecar.query.targets import Target

_MAX_REPLY = 2 << 20
_MAX_INDICES, _MAX_FIELDS, _MAX_WITNESSES, _MAX_SHARDS = 16, 300, 8, 64
_PROBED_VALUES, _PROBED_BYTES = 3, 200
# Summing up so many documents costs the engine about as much as a search.
_DOCUMENTS_A_SEARCH = 30_000
_ONE_HIT: dict[str, object] = {"size": 1, "_source": False, "track_total_hits": False}
_PROFILE = "filter_path=_shards.failed,profile.shards.id,profile.shards.searches.query.description"
_SUMS = {
    "by_index": {"terms": {"field": "_index", "size": 1000}, "aggs": {"of": {"extended_stats": {"field": "_seq_no"}}}}
}
# How the engines write a query for all documents, or for all that are not nested.
_is_unfiltered = re.compile(r"(\*:\*|ConstantScore|\w*FieldExistsQuery \[field=_primary_term\]|[ +#()])*").fullmatch
_index_of_shard = re.compile(r"\[[^]]*\]\[(.*)\]\[\d+\]").fullmatch
# These refuse an `exists` query.
_WITHOUT_EXISTS = frozenset({"object", "nested", "alias", "rank_features", "sparse_vector"})


class _Shards(Struct):
    failed: int


class _Hit(Struct):
    id: str = field(name="_id")
    score: float = field(name="_score")
    source: Raw = field(name="_source", default=Raw(b"{}"))


class _Hits(Struct):
    hits: list[_Hit] = []


class _Moments(Struct):
    count: int
    min: float | None
    max: float | None
    sum: float | None
    sum_of_squares: float | None


class _IndexBucket(Struct):
    key: str
    of: _Moments


class _ByIndex(Struct):
    buckets: list[_IndexBucket] = []


class _Count(Struct):
    doc_count: int


class _ByField(Struct):
    buckets: dict[str, _Count] = {}


class _Aggregations(Struct):
    by_index: _ByIndex = field(default_factory=_ByIndex)
    by_field: _ByField = field(default_factory=_ByField)


class _Query(Struct):
    description: str


class _Search(Struct):
    query: list[_Query] = []


class _ShardProfile(Struct):
    id: str
    searches: list[_Search] = []


class _Profile(Struct):
    shards: list[_ShardProfile] = []


class _Answer(Struct):
    shards: _Shards = field(name="_shards")
    timed_out: bool = False
    hits: _Hits = field(default_factory=_Hits)
    aggregations: _Aggregations = field(default_factory=_Aggregations)
    profile: _Profile = field(default_factory=_Profile)


class _Fields(Struct):
    """What a caller sees of the fields of one index."""

    witnesses: list[_Hit]
    counts: dict[str, int]
    """How many of the witnesses have each field that some document has."""
    with_postings: list[str] = []


class Views:
    def __init__(self, engine: Engine, guard: SizeGuard, control: Control) -> None:
        self._engine, self._guard, self._security = engine, guard, SecurityReader(control)

    async def view(
        self, caller: Caller, target: Target, resolution: Resolution, last: View | None, *, is_public: bool
    ) -> View:
        reading = _Reading(self._engine, self._guard, caller, target, resolution, await self._security.read())
        try:
            return await reading.view(last.witnesses if last else {}, is_public=is_public)
        except EngineUnavailable as error:
            raise Interrupted(str(error)) from None
        except Oversized as oversized:
            raise (Interrupted if oversized.is_for_lack_of_room else Unprovable)("an answer is too large") from None
        except TooLarge:
            raise Unprovable("a document is too large") from None
        except NoTermVectors:
            raise Unprovable("the engine gives no term vectors, which would show a mask") from None


class _Reading:
    """It stands in for the engine, and so counts and bounds each request."""

    def __init__(
        self, engine: Engine, guard: SizeGuard, caller: Caller, target: Target, polled: Resolution, security: Security
    ) -> None:
        self._guard = guard
        self._engine, self._caller, self._target, self._security = engine, caller, target, security
        self._polled, self._indices = polled, [index for index in polled.indices if index.is_open]
        self._cost = 0.0

    async def ask(self, request: Request, *, background: bool = True, limit: int = 0) -> Reply:
        self._cost += 1
        reply = await self._engine.ask(request, background=True, limit=_MAX_REPLY)
        if reply.status == 401:
            raise Denied("the caller's credentials are refused")
        if reply.status == 429 or reply.status > 500:
            raise Interrupted(f"the engine answered {reply.status}")
        return reply

    async def view(self, witnesses: dict[str, tuple[str, ...]], *, is_public: bool) -> View:
        may_be_open = is_public and self._security is Security.NONE
        fields = {} if may_be_open else await self._fields(witnesses)
        # The plugin adds a filter's score to each hit. Asking it for a profile would put an error into its log.
        scores = {hit.score for each in fields.values() for hit in each.witnesses}
        is_filtered = self._security is Security.PLUGIN and bool(fields) and scores != {1.0}
        queries = None if is_filtered else await self._queries()
        documents = await self._sums() if queries is None else queries
        # A gateway's filter cannot be told from an alias's, but a change of either shows.
        is_open = (
            may_be_open and queries is not None and (not queries or self._polled.alias_filter != filter_digest(None))
        )
        witnesses = {name: tuple(hit.id for hit in each.witnesses) for name, each in fields.items() if each.witnesses}
        return View(digest(documents, fields), witnesses, is_open, self._cost)

    async def _queries(self) -> list[tuple[str, str]] | None:
        """By index, those that filter. None if the caller gets no profile."""
        reply = await self._search(_ONE_HIT | {"profile": True}, _PROFILE)
        if reply.status in (400, 403, 500):
            return None
        queries = {
            (found[1] if (found := _index_of_shard(shard.id)) else shard.id, query.description)
            for shard in _answer_in(reply).profile.shards
            for search in shard.searches
            for query in search.query
        }
        self._check_names(name for name, _ in queries)
        if self._indices and not queries:
            return None
        lacking = [(index.name, "") for index in self._indices if all(name != index.name for name, _ in queries)]
        return sorted(each for each in queries if not _is_unfiltered(each[1])) + lacking * self._has_security

    @property
    def _has_security(self) -> bool:
        return self._security is not Security.NONE

    async def _sums(self) -> list[list[_IndexBucket]]:
        """Shard by shard, since each counts its `_seq_no` from 0."""
        if (shards := max((index.schema.shards for index in self._indices), default=1)) > _MAX_SHARDS:
            raise Unprovable("the caller has a document filter, and there are too many shards")
        sums = []
        for shard in range(shards):
            body = {"size": 0, "track_total_hits": False, "aggs": _SUMS}
            # The engine's own cache would hide a filter that reads the clock.
            reply = await self._search(body, f"preference=_shards:{shard}&request_cache=false")
            sums.append(buckets := _answer_in(reply).aggregations.by_index.buckets)
            self._check_names(bucket.key for bucket in buckets)
            self._cost += sum(bucket.of.count for bucket in buckets) / _DOCUMENTS_A_SEARCH
        return sums

    def _check_names(self, names: Iterable[str]) -> None:
        if not {index.name for index in self._indices}.issuperset(names):
            raise Unprovable("the name means other indices to the caller")

    async def _fields(self, witnesses: dict[str, tuple[str, ...]]) -> dict[str, _Fields]:
        """By index. Empty if witnesses could not show them all, but no rule of the engine's hides any."""
        indices = self._indices
        is_too_wide = len(indices) > _MAX_INDICES or any(len(_names(each.schema)) > _MAX_FIELDS for each in indices)
        if is_too_wide or (self._has_security and any(each.schema.unindexed for each in indices)):
            if not self._has_security or await has_no_field_rules(self, self._caller, self._security):
                return {}
            is_only_nested = self._security is Security.PLUGIN and all(each.schema.is_all_indexed for each in indices)
            if is_too_wide or not is_only_nested:
                raise Unprovable("there are too many fields, or a source may hold text that is not indexed")
        return {index.name: await self._fields_of(index, witnesses.get(index.name, ())) for index in indices}

    async def _fields_of(self, index: IndexMetadata, ids: tuple[str, ...]) -> _Fields:
        names = _names(index.schema)
        fields = await self._witnessed(index, names, ids) if ids else _Fields([], {})
        for _ in range(_MAX_WITNESSES + 1):
            lacking = [_exists(name, index.schema) for name in names if name not in fields.counts]
            if not lacking or not (
                hits := (await self._among(index, {"bool": {"should": lacking}}, _ONE_HIT)).hits.hits
            ):
                return await self._with_masks(index, fields) if self._security is Security.PLUGIN else fields
            if len(fields.witnesses) >= _MAX_WITNESSES:
                break
            fields = await self._witnessed(index, names, (*(hit.id for hit in fields.witnesses), hits[0].id))
        if self._has_security and not await has_no_field_rules(self, self._caller, self._security):
            raise Unprovable("no few documents have all the fields")
        return fields

    async def _witnessed(self, index: IndexMetadata, names: list[str], ids: tuple[str, ...]) -> _Fields:
        counting = {"by_field": {"filters": {"filters": {name: _exists(name, index.schema) for name in names}}}}
        answer = await self._among(index, {"ids": {"values": ids}}, {"size": len(ids), "aggs": counting})
        counts = {name: each.doc_count for name, each in sorted(answer.aggregations.by_field.buckets.items())}
        return _Fields(sorted(answer.hits.hits, key=lambda hit: hit.id), {name: n for name, n in counts.items() if n})

    async def _with_masks(self, index: IndexMetadata, fields: _Fields) -> _Fields:
        """A mask that leaves part of a text can be widened unseen. One that leaves only its hash cannot."""
        sources = index.schema.term_sources
        expected = {name for name in sources if name in fields.counts or _values(fields, sources[name].path)}
        unseen = sorted(name for name in sources.keys() - expected if sources[name].may_elude_exists)
        if unseen and not await has_no_field_rules(self, self._caller, self._security):
            raise Unprovable(f"no document is found to have {unseen[0]}, which may be empty, hidden or masked")
        nested = {name for name in expected if index.schema.nested_path_of(name)}
        lacking = expected - nested
        for shard in range(index.schema.shards):
            if lacking:
                expression = self._target.expression
                vectors = TermVectors(self, self._caller, expression, index.name, index.schema, shard, None)
                lacking -= await vectors.with_postings(sorted(lacking))
        if nested and (doubted := await self._without_postings(index, fields, nested)):
            raise Unprovable(f"{min(doubted)} is nested, and may be masked")
        for name in lacking & fields.counts.keys() | {name for name in lacking if sources[name].path == name}:
            if not all(map(_is_hash_or_empty, _values(fields, sources[name].path))):
                raise Unprovable(f"{name} is masked in part")
        return msgspec.structs.replace(fields, with_postings=sorted(expected - lacking))

    async def _without_postings(self, index: IndexMetadata, fields: _Fields, nested: set[str]) -> set[str]:
        """Those in which no witness is found by its own first values."""
        schema, searches = index.schema, {}
        for name in nested:
            values = _values(fields, schema.term_sources[name].path)[:_PROBED_VALUES]
            texts = [each[:_PROBED_BYTES].decode(errors="ignore") for each in values]
            matches: list[Json] = [{"match": {name: each}} for each in texts]
            searches[name] = schema.in_documents_of(name, {"bool": {"should": [{"match_none": {}}, *matches]}})
        counting = {"size": 0, "aggs": {"by_field": {"filters": {"filters": searches}}}}
        witnesses = {"ids": {"values": [hit.id for hit in fields.witnesses]}}
        found = (await self._among(index, witnesses, counting, "request_cache=false")).aggregations.by_field.buckets
        return nested - {name for name, each in found.items() if each.doc_count}

    async def _among(
        self, index: IndexMetadata, query: object, rest: dict[str, object], parameters: str = ""
    ) -> _Answer:
        in_index = {"bool": {"filter": [{"term": {"_index": index.name}}, query]}}
        return _answer_in(await self._search({"query": {"constant_score": {"filter": in_index}}} | rest, parameters))

    async def _search(self, body: dict[str, object], parameters: str = "") -> Reply:
        endpoint = f"_search?ignore_unavailable=true&expand_wildcards={self._target.expand_wildcards}"
        endpoint += f"&{parameters}" if parameters else ""
        request = request_as(self._caller, self._target.expression, endpoint, msgspec.json.encode(body))
        if not body["size"]:
            return await ask_rewritten(self, request)
        return await self._guard.ask(self, request, self._caller, self._target.expression, limit=_MAX_REPLY)


def _answer_in(reply: Reply) -> _Answer:
    if reply.status != 200:
        raise (Denied if reply.status == 403 else Unprovable)(f"the engine answered {reply.status}")
    try:
        answer = msgspec.json.decode(reply.body, type=_Answer)
    except (ValueError, RecursionError):
        raise Unprovable("an answer cannot be read") from None
    if answer.shards.failed or answer.timed_out:
        raise Interrupted("a shard has failed")
    return answer


def _names(schema: Schema) -> list[str]:
    types = schema.field_types
    return sorted(name for name in types if types[name] not in _WITHOUT_EXISTS and name not in schema.unindexed)


def _exists(name: str, schema: Schema) -> object:
    return schema.in_documents_of(name, {"exists": {"field": name}})


def _values(fields: _Fields, path: str) -> list[bytes]:
    """The first string under each key of the witnesses that is spelt like the end of this path."""
    key = re.escape(path.rpartition(".")[2].encode())
    pattern = re.compile(rb'[".]%s"\s*:[\s\[]*"([^"]*)' % key)
    return [value for hit in fields.witnesses for value in pattern.findall(bytes(hit.source))]


def _is_hash_or_empty(value: bytes) -> bool:
    return re.fullmatch(rb"([0-9a-f]{32,})?", value) is not None
