"""From a search's lists to what it asks of its matches: the best by score or by a sort, their total, and facets."""

from collections.abc import Mapping, Sequence
from functools import partial
from math import inf

import numpy as np
from msgspec.structs import replace

from sidecar.controls.attempts import Attempt
from sidecar.execute.kernels.loading import Kernels
from sidecar.execute.outcome import Collected, Outcome
from sidecar.execute.sorting import Sorter
from sidecar.index.columns.column import Circumstances, Column
from sidecar.index.following.slots import NO_SLOTS
from sidecar.index.layout import Positions
from sidecar.index.list_fetcher import ListFetcher
from sidecar.index.postings.lists import Docs, Scores, TermList, term_list
from sidecar.index.snapshots import Snapshot
from sidecar.query import slots
from sidecar.query.facets import SCORE, FilterFacet, kinds_in
from sidecar.query.java import Unsure
from sidecar.query.parts import UNTRACKED
from sidecar.query.plans import Clauses, Leaf, Node, Plan, filtered_by, scoring_part
from sidecar.query.strict_json import encode

# A page with more hits would hold the event loop.
MAX_PAGE = 1000
# For a sort that has the score among its keys: how many documents are ranked beyond the page, to order its ties.
_MAX_TIED = 200
# Counting a match in a facet, or sorting it, costs about as much as passing over this many postings.
_POSTINGS_A_VALUE = 4
# A lower score may come from a factor that is too small for a float to hold all its digits.
_LEAST_SURE_SCORE = 1e-25


def filters_of(attempt: Attempt) -> list[Leaf]:
    """The lists that it needs beside its plan's. That of a `post_filter` is first."""
    collecting = attempt.parts.collecting
    clauses = [kind.clause for kind in kinds_in(collecting.facets) if isinstance(kind, FilterFacet) and kind.clause]
    if collecting.post_filter is not None:
        clauses.insert(0, slots.filled(collecting.post_filter, attempt.lookup.search.values))
    return [Leaf(clause, scored=False) for clause in clauses]


class Collector:
    """For one search. Each step raises `Unsure` where the engine must answer."""

    def __init__(
        self,
        kernels: Kernels,
        fetcher: ListFetcher,
        attempt: Attempt,
        snapshot: Snapshot,
        plan: Plan,
        held: Mapping[Leaf, TermList],
        filters: Sequence[Leaf],
        columns: Mapping[str, Column],
    ) -> None:
        self._kernels, self._fetcher, self._attempt, self._snapshot = kernels, fetcher, attempt, snapshot
        self._layout = snapshot.layout
        """A snapshot that ends gives up its directory and its slots, without which its lists cannot be read."""
        self._plan, self._held, self._filters, self._columns = plan, held, filters, columns
        self._asked, self._root, self._leaves = attempt.parts.collecting, plan.root, plan.leaves
        if self._asked.post_filter is not None:
            self._root, self._leaves = filtered_by(plan.root, len(plan.leaves)), (*plan.leaves, filters[0])
        self.lists = list(map(held.__getitem__, self._leaves))
        self.has_whole_lists = {each.floor for each in self.lists} == {None}
        self._matches: dict[Node, Positions] = {}

    async def collect(self) -> Collected:
        window, asked = self._attempt.window, self._asked
        depth, scored = min(window.end, window.start + MAX_PAGE + 1), scoring_part(self._root)
        if self._plan.needs_whole_lists and not self.has_whole_lists:
            raise Unsure
        facets = await self._facets() if asked.facets else b""
        if not window.size:
            found = Collected(np.empty(0, np.uint32), [], None, len(await self._matching(self._root)))
        elif asked.sort:
            found = await self._sorted(depth)
        elif isinstance(scored, Clauses) and not scored.must + scored.should:
            found = await self._unscored(depth)
        else:
            best = await self._ranked(self._root, self.lists, depth, asked.tracked)
            scores = _spelt(best.scores)
            found = Collected(best.docs, scores, scores[0] if scores else None, best.total, is_proved=best.is_proved)
        if len(found.docs) > window.start + MAX_PAGE:
            raise Unsure
        if found.total == asked.tracked:  # The engine says "gte" if it has stopped counting before its last segment.
            raise Unsure
        found.facets = facets
        return found

    async def _matching(self, root: Node) -> Positions:
        if root not in self._matches:
            if not self.has_whole_lists:
                raise Unsure
            self._matches[root] = await self._kernels.matches(root, self.lists, self._layout)
        return self._matches[root]

    async def _facets(self) -> bytes:
        attempt, layout, loaded = self._attempt, self._layout, self._kernels.loaded
        matches = await self._matching(self._plan.root)
        circumstances = Circumstances(
            layout=layout,
            columns=self._columns,
            filters={leaf.clause: layout.positions_in(self._held[leaf].docs) for leaf in self._filters},
            has_typed_keys=attempt.parts.parameters.get("typed_keys", "false") != "false",
            max_buckets=attempt.token.settings.max_buckets,
            may_be_sliced=attempt.token.may_search_concurrently,
        )
        work = _POSTINGS_A_VALUE * len(matches) * len(list(kinds_in(self._asked.facets)))
        return encode(
            await self._kernels.run(work, partial(loaded.aggregate, self._asked.facets, matches, circumstances))
        )

    async def _unscored(self, depth: int) -> Collected:
        """Every match scores 0, so they come in the order of documents."""
        matches = await self._matching(self._root)
        docs = self._layout.docs_at(matches)
        docs = np.sort(np.partition(docs, depth)[:depth] if len(docs) > depth else docs)
        return Collected(docs, [b"0.0"] * len(docs), b"0.0" if len(docs) else None, len(matches))

    async def _sorted(self, depth: int) -> Collected:
        keys, layout, tracks_scores = self._asked.sort, self._layout, self._asked.tracks_scores
        sorter, top = Sorter(keys, self._columns, layout), None
        await self._check_dates_can_be_printed(sorter)
        if keys[0].field == SCORE:
            best = top = await self._best_with_ties(depth)
            positions, scores, total = layout.positions_of(best.docs), best.scores, best.total
        else:
            matches = await self._matching(self._root)
            await self._check_no_shard_is_skipped()
            positions = await self._kernels.run(
                _POSTINGS_A_VALUE * len(matches), partial(sorter.candidates, matches, depth)
            )
            scores, total = None, len(matches)
            if len(positions) and (tracks_scores or any(key.field == SCORE for key in keys)):
                best = await self._ranked_among(layout.as_listed(positions), depth)
                positions, scores = layout.positions_of(best.docs), best.scores
                top = await self._ranked(self._root, self.lists, 1, UNTRACKED) if tracks_scores else None
        if not len(positions):
            return Collected(positions, [], None, total)
        work = _POSTINGS_A_VALUE**2 * len(positions)
        sort = partial(sorter.order, positions, scores, depth, has_stable_ties=self._has_stable_ties())
        order = await self._kernels.run(work, sort)
        spelt = [b"null"] * len(order) if scores is None else _spelt(scores[order])
        positions, start = positions[order], self._attempt.window.start
        sorts = sorter.written(positions[start:], spelt[start:])
        return Collected(layout.docs_at(positions), spelt, self._max_score(top), total, sorts)

    async def _best_with_ties(self, depth: int) -> Outcome:
        for beyond in (1, _MAX_TIED):
            best = await self._ranked(self._root, self.lists, depth + beyond, self._asked.tracked, is_sorted=True)
            if len(best.docs) < depth + beyond or best.scores[-1] < best.scores[depth - 1]:
                return best
        raise Unsure

    def _max_score(self, top: Outcome | None) -> bytes | None:
        """Versions differ in whether a sort by the score first shows it."""
        shows = self._asked.tracks_scores or self._attempt.baseline.shows_max_score
        if top is not None and shows is None:
            raise Unsure
        return _spelt(top.scores)[0] if top is not None and shows else None

    def _has_stable_ties(self) -> bool:
        """To sort by a date, or in Elasticsearch with no need of scores, the engine may take segments out of order."""
        types = {self._columns[key.field].type for key in self._asked.sort if key.field != SCORE}
        return self._attempt.lookup.has_stable_ties or (self._snapshot.schema.is_opensearch and "date" not in types)

    async def _check_dates_can_be_printed(self, sorter: Sorter) -> None:
        """The engine prints each shard's last sort values in their field's format, and fails where it cannot."""
        for key in self._asked.sort:
            field = self._snapshot.schema.value_fields.get(key.field)
            if field is not None and field.type == "date" and not field.is_plain:
                matches = await self._matching(self._root)
                await self._kernels.run(
                    _POSTINGS_A_VALUE * len(matches), partial(sorter.check_usual_dates, key, matches)
                )

    async def _check_no_shard_is_skipped(self) -> None:
        """Before a sort by a field, the engine skips the shards that cannot match, and counts them in its answer."""
        layout, body = self._layout, self._attempt.lookup.search.body
        if layout.shards == 1:
            return
        matches = await self._matching(self._plan.root)
        is_alike_everywhere = b'"bool":' not in body or (len(matches) and b'"range":' not in body)
        if (
            self._snapshot.schema.is_opensearch
            and is_alike_everywhere
            and not self._attempt.token.resolution.alias_definitions
        ):
            return
        sample = matches[:: len(matches) // 1000 + 1]
        if not layout.reach_every_shard(sample):
            raise Unsure

    async def _ranked_among(self, listed: Docs, depth: int) -> Outcome:
        if len(listed) > depth + _MAX_TIED:
            raise Unsure
        root, lists = _among(self._root, self.lists, listed)
        return await self._ranked(root, lists, len(listed), UNTRACKED, is_sorted=True)

    async def _ranked(
        self, root: Node, lists: Sequence[TermList], depth: int, tracked: float, *, is_sorted: bool = False
    ) -> Outcome:
        """It is proved, unless the rules allow an approximate one."""
        may_guess, is_sure = self._attempt.lookup.watch.rules.approximate and not is_sorted, self._plan.has_sure_ties
        best = await self._kernels.rank(root, lists, depth + (not is_sure), tracked, self._layout.slots)
        if best.contenders is not None and not may_guess:
            best = await self._settled(root, lists, best, depth + (not is_sure))
        if not is_sure:
            has_ties = bool((best.scores[1:] == best.scores[:-1]).any())
            best = Outcome(best.docs[:depth], best.scores[:depth], best.total, best.is_proved and not has_ties)
        if not (best.is_proved or may_guess) or not self._are_in_a_floats_range(best.scores):
            raise Unsure
        return best

    def _are_in_a_floats_range(self, falling: Scores) -> bool:
        """A factor of 0 may be a double that was rounded to it."""
        if len(falling) and not falling[-1] and not self._plan.has_factors:
            falling = falling[falling > 0]
        return not len(falling) or (float(falling[-1]) >= _LEAST_SURE_SCORE and float(falling[0]) < inf)

    async def _settled(self, root: Node, lists: Sequence[TermList], unproved: Outcome, depth: int) -> Outcome:
        """Asks the engine what the truncated lists lack of the contenders, and ranks those alone."""
        contenders, snapshot = unproved.contenders, self._snapshot
        if contenders is None or not self._attempt.may_ask or snapshot.point_in_time is None:
            raise Unsure
        truncated = [leaf for leaf in self._leaves if self._held[leaf].floor is not None]
        docs = self._layout.slots.docs.take(contenders) if self._layout.slots is not NO_SLOTS else contenders
        if (parts := await self._fetcher.fetch_among(snapshot, truncated, docs, self._attempt)) is None:
            raise Unsure
        complete = [listed if listed.floor is None else parts.pop(0) for listed in lists]
        among, complete = _among(root, complete, contenders)
        return replace(
            await self._kernels.rank(among, complete, depth, UNTRACKED, self._layout.slots), total=unproved.total
        )


def _among(root: Node, lists: Sequence[TermList], docs: Docs) -> tuple[Node, list[TermList]]:
    """The same ranking, of these documents alone."""
    return filtered_by(root, len(lists)), [*lists, term_list(docs, np.zeros(len(docs), np.float32))]


def _spelt(scores: Scores) -> list[bytes]:
    """A float's shortest spelling, as the engine gives it."""
    spelt: list[bytes] = scores.astype("S20").tolist()
    return spelt
