"""Evaluates a plan on many documents at once. A document that does not match scores 0."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np

from sidecar.composition.lists import Flags, Scores, TermList
from sidecar.search.plans import Best, Clauses, Node


class Column(NamedTuple):
    matched: Flags
    scores: Scores


def evaluate(node: Node, leaves: Sequence[Column]) -> Column:
    if isinstance(node, int):
        return leaves[node]
    if isinstance(node, Best):
        children = [evaluate(child, leaves) for child in node.children]
        best = reduce(np.maximum, [child.scores for child in children]).astype(np.float64)
        scores = best + (_sum(children) - best) * float(np.float32(node.tie_breaker))
        return Column(reduce(np.logical_or, [child.matched for child in children]), scores.astype(np.float32))
    must, should = ([evaluate(child, leaves) for child in children] for children in (node.must, node.should))
    conditions = [child.matched for child in must] + [leaves[leaf].matched for leaf in node.filters]
    conditions += [~leaves[leaf].matched for leaf in node.excluded]
    if node.minimum == 1:
        conditions.append(reduce(np.logical_or, [child.matched for child in should]))
    elif node.minimum:
        conditions.append(np.sum([child.matched for child in should], axis=0) >= node.minimum)
    matched = reduce(np.logical_and, conditions)
    total = reduce(np.add, [_sum(children).astype(np.float32) for children in (must, should) if children])
    return Column(matched, total if is_union(node, deep=False) else total * matched)


def is_union(node: Node, *, deep: bool = True) -> bool:
    """Whether a document matches as soon as any one part does."""
    if isinstance(node, int):
        return True
    if isinstance(node, Best):
        return all(map(is_union, node.children))
    children = node.must + node.should
    any_one = len(children) == 1 if node.must else node.minimum == 1
    return any_one and not node.filters and not node.excluded and (not deep or all(map(is_union, children)))


def drivers(node: Node, lists: Sequence[TermList]) -> list[int]:
    """Leaves among whose documents every match is, with as few documents as can be."""
    if isinstance(node, int):
        return [node]
    if isinstance(node, Best):
        return [leaf for child in node.children for leaf in drivers(child, lists)]
    options = [drivers(child, lists) for child in (*node.must, *node.filters)]
    if node.minimum:
        options.append(_of_optional(node, lists))
    return min(options, key=lambda leaves: postings(leaves, lists))


def postings(leaves: Sequence[int], lists: Sequence[TermList]) -> int:
    return sum(lists[leaf].total for leaf in leaves)


def _of_optional(node: Clauses, lists: Sequence[TermList]) -> list[int]:
    """A document with m of n clauses has one of any n - m + 1."""
    each = sorted((drivers(child, lists) for child in node.should), key=lambda leaves: postings(leaves, lists))
    return [leaf for leaves in each[: len(each) - node.minimum + 1] for leaf in leaves]


def _sum(columns: Sequence[Column]) -> Scores:
    total = columns[0].scores.astype(np.float64)
    for column in columns[1:]:
        total += column.scores
    return total
