"""What a search asks of its matches: their count, the best by score or by a sort, one of each group, and facets.

A template's collectors are chosen once. Each takes the matches of all indices, which are in the order of their names,
and raises `Refusal` where the engine must answer.
"""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from msgspec import Struct

from sidecar.execute.aggregating import aggregate
from sidecar.execute.bound_index import BoundIndex, EngineTraits
from sidecar.execute.kernels.column_kernel import sort_ranks
from sidecar.execute.matches import Matches, check_scores_are_apart, shard_numbers
from sidecar.execute.outcome import Collected, spelt
from sidecar.execute.rescoring import Rescored
from sidecar.execute.sorting import TopSorted
from sidecar.index.doc_ids import NO_DOCS
from sidecar.query.clauses import RangeQuery
from sidecar.query.facets import Facet, kinds_in
from sidecar.query.parts import Parts
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.strict_json import encode
from sidecar.query.values import Value

# Counting a match in a facet costs about as much as passing over this many postings.
_POSTINGS_A_VALUE = 2
# Each round of collapsing ranks the hits of the groups that have no head yet.
_MAX_ROUNDS = 12
_SPARE_HITS = 10


class Collector(Protocol):
    def collect(self, every: Sequence[Matches], start: int, depth: int) -> Collected:
        """Down to `depth`. Only the hits from `start` on are shown."""


def collector_for(
    parts: Parts,
    facets: Sequence[Facet],
    indices: Sequence[BoundIndex],
    engine: EngineTraits,
    *,
    has_hits: bool,
    may_guess: bool,
) -> Collector:
    asked = parts.collecting
    # OpenSearch may take only as many matches as it must show or count, in the order of a range or of the sort.
    may_stop_early = engine.is_opensearch and not (parts.has_text or asked.aggregations)
    hits: Collector = Count()
    if has_hits and asked.sort:
        hits = TopSorted(parts, indices, engine, may_stop_early=may_stop_early)
    elif has_hits and asked.rescorers:
        if may_stop_early:
            raise Refusal(Obstacle.UNSUPPORTED, "`rescore` without a text")
        hits = Rescored(asked.rescorers)
    elif has_hits:
        hits = TopScores(asked.tracked, may_guess, may_stop_early and parts.clauses.has(RangeQuery))
    if asked.collapse is not None:
        hits = Collapsed(hits, asked.collapse, asked.tracks_scores or engine.shows_max_score)
    if not facets:
        return hits
    return WithFacets(hits, facets, len(list(kinds_in(facets))), engine, parts.parameters.get("typed_keys", "false"))


class Count:
    def collect(self, every: Sequence[Matches], start: int, depth: int) -> Collected:
        return Collected(NO_DOCS, [], None, sum([len(each.hits()) for each in every]))


class TopScores(Struct, frozen=True):
    tracked: float
    may_guess: bool
    may_stop_early: bool

    def collect(self, every: Sequence[Matches], start: int, depth: int) -> Collected:
        if len(every) == 1:
            best = every[0].best(depth, self.tracked, may_guess=self.may_guess)
            scores = spelt(best.scores)
            found = Collected(best.docs, scores, scores[0] if scores else None, best.total, is_proved=best.is_proved)
        else:
            found = self._merged(every, depth)
        if self.may_stop_early and found.total > max(self.tracked, depth):
            raise Refusal(Obstacle.UNCERTAIN, "the engine may stop before it has seen all matches of a range")
        return found

    def _merged(self, every: Sequence[Matches], depth: int) -> Collected:
        best = [each.best(depth, self.tracked, may_guess=self.may_guess) for each in every]
        docs, scores = [each.docs for each in best], np.concatenate([each.scores for each in best])
        shards = shard_numbers(every, docs)
        check_scores_are_apart(every, scores, owners := shards % len(every), depth)
        order = np.lexsort((shards, -scores))[:depth]
        shown = spelt(scores[order])
        return Collected(
            docs=np.concatenate(docs)[order],
            scores=shown,
            max_score=shown[0] if shown else None,
            total=sum([each.total for each in best]),
            owners=owners[order].tolist(),
            is_proved=all(each.is_proved for each in best),
        )


class Collapsed(Struct, frozen=True):
    """The first hit of each value of a field. Those without a value are one group."""

    hits: Collector
    field: str
    shows_max_score: bool | None

    def collect(self, every: Sequence[Matches], start: int, depth: int) -> Collected:
        for each in every:
            each.spend(_POSTINGS_A_VALUE * len(each.all()))
            if each.index.values_of("", self.field).has_several_in_any(each.all()):
                raise Refusal(Obstacle.UNCERTAIN, "a match has several values to collapse by")
        total = sum([len(each.hits()) for each in every])
        heads: dict[Value | None, tuple[int, int, bytes, bytes]] = {}
        rounds, window = list[Collected](), 2 * depth + _SPARE_HITS
        while not rounds or (len(heads) < depth and len(rounds[-1].docs) == window):
            if len(rounds) == _MAX_ROUNDS:
                raise Refusal(Obstacle.COSTLY)
            every = [self._without(each, list(heads)) for each in every] if rounds else every
            rounds.append(found := self.hits.collect(every, 0, window))
            owners, sorts = found.owners or [0] * len(found.docs), found.sorts or [b""] * len(found.docs)
            for hit in zip(owners, found.docs.tolist(), found.scores, sorts, strict=True):
                heads.setdefault(self._value_of(every[hit[0]], hit[1]), hit)
        if heads and self.shows_max_score is None:
            raise Refusal(Obstacle.NOT_YET)
        chosen = list(heads.values())[:depth]
        return Collected(
            docs=np.array([doc for _, doc, _, _ in chosen], np.uint32),
            scores=[score for _, _, score, _ in chosen],
            max_score=rounds[0].max_score if self.shows_max_score else None,
            total=total,
            owners=[owner for owner, _, _, _ in chosen] if len(every) > 1 else None,
            sorts=[sort for _, _, _, sort in chosen[start:]],
            groups=[b"" if each is None else b',"fields":' + encode({self.field: [each]}) for each in heads][
                start:depth
            ],
            is_proved=all(each.is_proved for each in rounds),
        )

    def _value_of(self, matches: Matches, doc: int) -> Value | None:
        values = matches.index.values_of("", self.field)
        first, end = values.starts[doc : doc + 2].tolist() or (doc, doc + 1)
        return values.distinct.item(values.codes[first]) if first < end else None

    def _without(self, matches: Matches, groups: Sequence[Value | None]) -> Matches:
        values, docs = matches.index.values_of("", self.field), matches.hits()
        codes = [-1 if each is None else values.code_of(each) for each in groups]
        own = sort_ranks(values.starts, values.codes, docs, False, 1, -1)
        return matches.with_hits(docs[~np.isin(own, [code for code in codes if code is not None])])


class WithFacets(Struct, frozen=True):
    """Adds facets to what another collector gives."""

    hits: Collector
    facets: Sequence[Facet]
    count: int
    engine: EngineTraits
    typed_keys: str

    def collect(self, every: Sequence[Matches], start: int, depth: int) -> Collected:
        for each in every:
            each.spend(_POSTINGS_A_VALUE * len(each.all()) * self.count)
        facets = encode(aggregate(self.facets, every, self.engine, has_typed_keys=self.typed_keys != "false"))
        collected = self.hits.collect(every, start, depth)
        collected.facets = facets
        return collected
