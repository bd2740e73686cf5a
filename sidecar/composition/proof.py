"""The best documents of a plan, from lists that may be truncated, with a proof or with the few candidates left.

The heads of the lists give a threshold: a score that enough documents reach. Then each list gets a cut-off, such that
a document below all of them cannot reach it. Only the documents above a cut-off are scored.
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sidecar.composition.lists import EVERYTHING, STEPS, Docs, Flags, Scores, TermList, term_list, union
from sidecar.composition.max_score import TooMuchWork, best_of_sum
from sidecar.composition.scoring import Column, drivers, evaluate, is_union, postings
from sidecar.search.plans import Clauses, Node, Plan, is_plain_sum, rounds_alike, summands

# Below this many postings, scoring them all is quicker than choosing among them.
_FEW = 1200
# Engines round nested sums in different places. Scores this close could be in either order.
ROUNDING = 5e-7

NO_LIST = term_list(np.empty(0, np.uint32), np.empty(0), np.empty(0, np.float32), 0)
"""Stands for a leaf that the engine must supply."""


class Outcome(NamedTuple):
    docs: Docs
    """Every document that may be among the best, by falling lower bound."""
    lower: Scores
    upper: Scores
    total: int
    """Exact up to the number that was to be tracked. Above that, only some larger number."""
    is_proved: bool
    """Whether the set, the order and the scores are certain."""


def rank(plan: Plan, lists: Sequence[TermList], depth: int, track: float, max_work: int) -> Outcome | None:
    """The best `depth`. None if the lists cannot even narrow them down, or cannot give the total."""
    if is_plain_sum(plan) and all(each.floor is None and each is not NO_LIST for each in lists):
        total = max(each.total for each in lists)
        if total <= track and len(lists) > 1:
            if sum(each.total for each in lists) > 4 * max_work:
                raise TooMuchWork
            total = len(union([each.docs for each in lists]))
        docs, scores = best_of_sum(lists, depth, max_work)
        return Outcome(docs, scores, scores, total, True)
    return _Ranker(plan, lists, depth, max_work).rank(track)


class _Ranker:
    def __init__(self, plan: Plan, lists: Sequence[TermList], depth: int, max_work: int) -> None:
        self._root, self._lists, self._depth, self._work_left = plan.root, lists, depth, max_work
        self._scored = [at for at, leaf in enumerate(plan.leaves) if leaf.scored and lists[at] is not NO_LIST]
        self._drivers = drivers(plan.root, lists)
        self._is_complete = all(each.floor is None for each in lists)
        self._has_remainder = any(each is NO_LIST for each in lists)
        self._exhaustible = all(lists[leaf].floor is None for leaf in self._drivers)

    def rank(self, track: float) -> Outcome | None:
        if not self._scored:
            return None
        breadth = postings(self._drivers, self._lists)
        total = 0 if track < 0 else self._more_than(track) if breadth > track else None
        if total is None and (self._has_remainder or not self._exhaustible):
            return None
        docs = self._above_cutoffs() if total is not None and (breadth > _FEW or not self._exhaustible) else None
        if docs is None:
            if not self._exhaustible:
                return None
            docs = self._all_of([self._lists[leaf].docs for leaf in self._drivers])
        columns = self._columns(docs)
        sure = evaluate(self._root, columns)
        possible = sure if self._is_complete else evaluate(self._root, self._at_best(columns))
        if total is None:
            total = int(np.count_nonzero(sure.matched))
            if total <= track and total != np.count_nonzero(possible.matched):
                return None
        return self._outcome(docs, columns, sure, possible, total)

    def _more_than(self, track: float) -> int | None:
        """A number of matches above `track`, if that is quickly seen."""
        longest = max((self._lists[leaf] for leaf in self._drivers), key=lambda each: each.total)
        if longest.total <= track:
            return None
        if is_union(self._root):
            return longest.total
        some = longest.docs[: 4 * int(track) + 4]
        count = int(np.count_nonzero(evaluate(self._root, self._columns(some)).matched))
        return count if count > track else None

    def _above_cutoffs(self) -> Docs | None:
        lists = [self._lists[leaf] for leaf in self._scored]
        seeds = self._all_of([each.best(self._depth) for each in lists])
        threshold = self._threshold(evaluate(self._root, self._columns(seeds)))
        if threshold < 0:
            return None
        # The choices: the longest lists give no candidates, the shortest all, and those between are cut at one step.
        order = sorted(range(len(lists)), key=lambda at: -lists[at].total)
        rows, steps = _choices(len(lists))
        ladders = np.array([lists[at].ladder for at in order])
        cutoffs, counts = ladders[rows, 0, steps], ladders[rows, 1, steps].sum(axis=0)
        width = cutoffs.shape[1]
        unseen = [Column(np.full(width, each is not NO_LIST), np.zeros(width)) for each in self._lists]
        for at, row in zip(order, cutoffs, strict=True):
            unseen[self._scored[at]] = Column(row != EVERYTHING, np.maximum(row, 0))
        bounds = evaluate(_without_exclusions(self._root), unseen)
        counts[bounds.matched & (bounds.scores >= threshold * (1 - 2 * ROUNDING))] = np.inf
        choice = int(counts.argmin())
        if counts[choice] > (postings(self._drivers, self._lists) if self._exhaustible else 1 << 40):
            return None
        above = (
            each.docs[each.scores > cutoff]
            for at, cutoff in zip(order, cutoffs[:, choice], strict=True)
            if cutoff < (each := lists[at]).top
        )
        return self._all_of([seeds, *above])

    def _outcome(
        self, docs: Docs, columns: Sequence[Column], sure: Column, possible: Column, total: int
    ) -> Outcome | None:
        threshold = self._threshold(sure)
        if threshold < 0 and self._has_remainder:
            return None
        at = np.flatnonzero(possible.matched & (possible.scores >= threshold * (1 - ROUNDING)))
        at = at[np.argsort(-sure.scores[at], kind="stable")]
        lower, upper = np.where(sure.matched[at], sure.scores[at], -1), possible.scores[at]
        is_known = self._is_complete or bool((lower == upper).all())
        proved = (
            is_known
            and not self._has_remainder
            and (rounds_alike(self._root) or _order_is_safe(self._root, lower, columns, at))
        )
        return Outcome(docs[at], lower, upper, total, proved)

    def _threshold(self, column: Column) -> float:
        """The score that `depth` documents surely reach, or -1."""
        scores = column.scores[column.matched]
        return float(np.partition(scores, -self._depth)[-self._depth]) if len(scores) >= self._depth else -1.0

    def _all_of(self, parts: list[Docs]) -> Docs:
        if sum(map(len, parts)) > self._work_left:
            raise TooMuchWork
        return union(parts)

    def _columns(self, docs: Docs) -> list[Column]:
        self._work_left -= len(docs) * len(self._lists)
        if self._work_left < 0:
            raise TooMuchWork
        columns = []
        for each in self._lists:
            at, found = each.find(docs)
            columns.append(
                Column(found, each.scores[at] * found if len(each.docs) else np.zeros(len(docs), np.float32))
            )
        return columns

    def _at_best(self, columns: Sequence[Column]) -> list[Column]:
        """A document that a truncated list lacks may be in the rest of it."""
        return [
            column
            if each.floor is None
            else Column(np.ones_like(column.matched), np.where(column.matched, column.scores, each.floor))
            for each, column in zip(self._lists, columns, strict=True)
        ]


def _order_is_safe(root: Node, scores: Scores, columns: Sequence[Column], at: NDArray[np.intp]) -> bool:
    """Neighbours must be clearly apart, or made of the very same parts."""
    close: Flags = scores[1:] >= scores[:-1] * (1 - ROUNDING)
    earlier, later = at[:-1][close], at[1:][close]
    parts = (evaluate(part, columns).scores for part in summands(root)) if len(earlier) else ()
    return all((part[earlier] == part[later]).all() for part in parts)


def _without_exclusions(node: Node) -> Node:
    if isinstance(node, Clauses):
        must, should = tuple(map(_without_exclusions, node.must)), tuple(map(_without_exclusions, node.should))
        return Clauses(must, should, node.minimum, node.filters)
    return node


@cache
def _choices(lists: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    rows = np.arange(lists)[:, None]
    splits = [(skipped, whole) for skipped in range(lists) for whole in range(skipped + 1, lists + 1)]
    skipped, whole = np.repeat(splits[:: 1 + lists // 12], STEPS + 1, axis=0).T
    step = np.arange(len(skipped)) % (STEPS + 1)
    return rows, np.where(rows < skipped, STEPS, np.where(rows < whole, step, 0))
