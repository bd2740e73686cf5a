"""Reads what has changed between two snapshots: documents, the terms of the new ones, statistics and filters."""

import asyncio
from collections.abc import Sequence

import numpy as np
from msgspec import Struct

from sidecar.cluster.engine import Engine
from sidecar.cluster.segments import Segments
from sidecar.cluster.term_vectors import TermVectors, Vector
from sidecar.controls import costs
from sidecar.index.following.document_changes import DocumentChanges, ShardChanges
from sidecar.index.following.editors import Editor, Scored
from sidecar.index.following.followed_lists import CLAUSES, name_of
from sidecar.index.following.slots import NO_SLOTS, Slots, first_slots
from sidecar.index.following.term_changes import TermChanges, Verdict, is_plain
from sidecar.index.list_fetcher import ListFetcher
from sidecar.index.postings.lists import EMPTY, Docs, TermList
from sidecar.index.shard_reader import ShardReader
from sidecar.index.snapshots import Snapshot
from sidecar.query.clause_reader import survives_writes
from sidecar.query.plans import Leaf
from sidecar.query.strict_json import encode

# After a merge, searches wait only for the statistics of lists this long. `proofs.py` reads the others afterwards.
_LONG = 1000
# So many statistics take one request anyway.
_FEW = 1000
# Each filter takes a search of each shard at every refresh.
_MAX_CLAUSE_SEARCHES = 32
# An unused filter is followed until that has cost so many times what fetching it again would.
_CLAUSE_PATIENCE = 4


class Changes(Struct):
    fetched: list[Scored]
    """The lists that the old snapshot has as scores, and that can be followed."""
    earlier: Slots = NO_SLOTS
    """The old snapshot's slots, also if it has had none."""
    documents: list[DocumentChanges] = []
    new_docs: list[Docs] = []
    """For each shard, the numbers of its new documents."""
    fields: dict[str, list[TermChanges]] = {}
    """For each shard. The lists of any other field are lost."""
    obstacles: dict[str, str] = {}
    clauses: dict[Leaf, TermList] = {}
    """What each has of the new documents. The lists of any other clause are lost."""


def term_vectors(snapshot: Snapshot, shard: int, engine: Engine) -> TermVectors:
    node = snapshot.nodes[shard] if snapshot.nodes else None
    return TermVectors(engine, snapshot.caller, snapshot.expression, snapshot.index, snapshot.schema, shard, node)


def can_follow(snapshot: Snapshot, leaf: Leaf) -> bool:
    """If its list is complete."""
    return not snapshot.schema.term_sources[leaf.term[0]].obstacle if leaf.term else survives_writes(leaf)


class ChangeReader:
    """What it reads counts only if the new snapshot's segments are the same before and after."""

    def __init__(
        self, fetcher: ListFetcher, reader: ShardReader, editor: Editor, engine: Engine, old: Snapshot, new: Snapshot
    ) -> None:
        self._fetcher, self._reader, self._editor, self._engine = fetcher, reader, editor, engine
        self._old, self._new, self._changes = old, new, Changes([])
        self._fetched_terms: dict[str, dict[str, bool]] = {field: {} for field in sorted(old.followed.fields)}
        """By field, with whether the old reader's statistics of each are known."""

    async def read(self, before: Sequence[Segments] | None, now: Sequence[Segments], *, renews: bool) -> Changes:
        """It gives the new snapshot its directory and its slots."""
        changes, new, shards = self._changes, self._new, range(self._new.schema.shards)
        await self._find_scored_lists()
        # A filter on the path itself would leave out such keys as "body.", which `is_plain` must see.
        paths = sorted({new.schema.term_sources[field].path.partition(".")[0] + "*" for field in self._fetched_terms})
        for shard in shards:
            reading = ShardChanges(self._reader, self._engine, self._old, new, shard, paths)
            changes.documents.append(
                await reading.read(before[shard] if before else None, now[shard], lists_all=renews)
            )
        cells, tails = [each.cells for each in changes.documents], [each.tail for each in changes.documents]
        new.directory = await asyncio.to_thread(self._old.directory.changed, cells, tails)
        old = self._old
        changes.earlier = await asyncio.to_thread(first_slots, old.directory) if old.slots is NO_SLOTS else old.slots
        new.slots = await asyncio.to_thread(changes.earlier.moved, old.directory, new.directory, tails)
        for shard, each in enumerate(changes.documents):
            changes.new_docs.append(new.directory.find(shard, np.array([d.seq_no for d in each.new], np.int64))[0])
        await self._read_terms()
        if not renews:  # Nothing would show that a filter was fetched with today's rights.
            await self._read_clauses()
        return changes

    async def _find_scored_lists(self) -> None:
        scored = self._changes.fetched
        scored += [each for each in await self._editor.scored_lists(self._old) if can_follow(self._old, each.leaf)]
        for each in scored:
            if term := each.leaf.term:
                known = self._fetched_terms.setdefault(term[0], {})
                known[term[1]] = known.get(term[1], True) and each.statistics is not None

    async def _read_terms(self) -> None:
        changes, sources = self._changes, self._new.schema.term_sources
        for field in self._fetched_terms:
            path = sources[field].path.split(".")
            if all(is_plain(new.source, path) for each in changes.documents for new in each.new):
                changes.fields[field] = []
            else:
                changes.obstacles[field] = "has a number for a value, or a key with a dot, in a new document"
        for shard, documents in enumerate(changes.documents):
            reading, fields = term_vectors(self._new, shard, self._engine), list(changes.fields)
            sizes = {each.id: len(encode(each.source)) for each in documents.new}
            vectors = await reading.of_documents(sizes, fields) if fields else []
            for field in fields:
                terms = await self._read_field(reading, shard, field, vectors)
                changes.fields[field].append(terms)
                if terms.verdict is Verdict.CONTRADICTED:
                    changes.obstacles[field] = "has term vectors that do not agree with its statistics"
                    del changes.fields[field]
        for field, by_shard in list(changes.fields.items()):
            if not any(each.field.doc_count for each in by_shard):
                changes.obstacles[field] = "is empty, hidden or masked"
                del changes.fields[field]

    async def _read_field(
        self, reading: TermVectors, shard: int, field: str, vectors: Sequence[dict[str, Vector]]
    ) -> TermChanges:
        documents, terms, fetched = self._changes.documents[shard], TermChanges(), self._fetched_terms[field]
        for place, each in enumerate(vectors):
            terms.add(place, each.get(field) or Vector())
            if place % 8 == 7:
                await asyncio.sleep(0)
        before = self._old.fields[field][shard] if field in self._old.fields else None
        unknown = [term for term, is_known in fetched.items() if not is_known]
        if before is not None and not unknown and documents.cells is self._old.directory.shards[shard]:
            terms.field, terms.verdict = before, Verdict.EXPLAINED
            return terms
        found = await reading.statistics(field, unknown)
        terms.field, terms.terms = found.field_statistics, found.terms
        terms.verdict = terms.judge(before, documents)
        if terms.verdict is Verdict.UNEXPLAINED:
            others = {*await self._long_terms(field), *fetched}.difference(unknown)
            terms.terms |= (await reading.statistics(field, list(others))).terms
        return terms

    async def _long_terms(self, field: str) -> list[str]:
        """Of those in this worker's memory."""
        followed = self._old.followed
        shortest = _LONG if len(followed.by_field.get(field, ())) > _FEW else 0
        held = followed.in_memory(field)
        return [name_of(each.state.leaf).decode() async for each in held if each.state.length >= shortest]

    async def _read_clauses(self) -> None:
        changes, held = self._changes, [each async for each in self._editor.of_field(CLAUSES)]
        leaves = [each.leaf for each in changes.fetched if not each.leaf.term]
        docs = np.sort(np.concatenate(changes.new_docs))
        for each in sorted(held, key=lambda each: each.state.upkeep):
            each.state.upkeep += costs.REQUEST * bool(len(docs))
            self._editor.note_change(each)
            if each.state.upkeep <= _CLAUSE_PATIENCE * costs.of_list(each.state.length):
                leaves.append(each.state.leaf)
        leaves = list(dict.fromkeys(leaves))[: max(_MAX_CLAUSE_SEARCHES // self._new.schema.shards, 1)]
        if leaves and len(docs):
            parts = await self._fetcher.fetch_among(self._new, leaves, docs, self._engine)
            changes.clauses = dict(zip(leaves, parts, strict=True)) if parts else {}
        else:
            changes.clauses = dict.fromkeys(leaves, EMPTY)
