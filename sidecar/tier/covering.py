"""Chooses few documents that cover many likely queries. No I/O."""

import heapq
from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

CANDIDATES, PAGE = 30, 10
_THRESHOLD = 10.0
_LOG_WEIGHTS = 1 / np.log10(np.arange(CANDIDATES) + 2)
_MAX_WORDS = 6
# How much of a query's count comes back: a query seen once mostly does not, and a long one least.
_DISCOUNT, _ONCE_BY_LENGTH = 0.85, 0.16
# What a document's place in the results of past queries says of queries never seen, against a page that is whole.
_GENERALITY = 0.03
_RANK_EVIDENCE = 1 / (1 + np.arange(CANDIDATES) / 15)

Weights = NDArray[np.float64]


class Observed(NamedTuple):
    counts: NDArray[np.float64]
    words: Sequence[frozenset[str]]
    results: NDArray[np.int32]
    """For each query, its best documents as numbers from 0, padded with -1."""


def binary_weights(observed: Observed) -> Weights:
    return (observed.results >= 0).astype(np.float64)


def rank_weights(observed: Observed) -> Weights:
    return binary_weights(observed) * _LOG_WEIGHTS


def utility_weights(observed: Observed) -> Weights:
    """Equation 3: a document's reciprocal rank for the query, and for each specialisation by its share."""
    weights = binary_weights(observed) / np.arange(1, CANDIDATES + 1)
    numbers = {words: number for number, words in enumerate(observed.words)}
    longer = defaultdict(list)
    for number, words in enumerate(observed.words):
        for size in range(1, len(words) if len(words) <= _MAX_WORDS else 0):
            for subset in map(frozenset, combinations(words, size)):
                if subset in numbers:
                    longer[numbers[subset]].append(number)
    for number, others in longer.items():
        shares = observed.counts[others] / observed.counts[others].sum()
        same = observed.results[others][:, :, None] == observed.results[number]
        weights[number] += np.einsum("q,r,qrd->d", shares, 1 / np.arange(1, CANDIDATES + 1), same) * (
            weights[number] > 0
        )
    return weights


class _Places(NamedTuple):
    """For each document, where it stands in the results, as positions in the flattened matrix."""

    order: NDArray[np.intp]
    starts: NDArray[np.intp]

    def of(self, document: int) -> NDArray[np.intp]:
        return self.order[self.starts[document] : self.starts[document + 1]]


def _places(results: NDArray[np.int32], documents: int) -> _Places:
    order = results.ravel().argsort(kind="stable")
    return _Places(order, results.ravel()[order].searchsorted(np.arange(documents + 1)))


def _sums(results: NDArray[np.int32], values: Weights, documents: int) -> Weights:
    listed = results >= 0
    return np.bincount(results[listed], np.broadcast_to(values, results.shape)[listed], documents).astype(np.float64)


def _multicover(weigh: Callable[[Observed], Weights], by_weight: bool, observed: Observed, budget: int) -> list[int]:
    """A query is covered by ten documents or, `by_weight`, by a weight of ten. Gains only fall, so the heap is lazy."""
    results, weights, documents = observed.results, weigh(observed), int(observed.results.max(initial=-1)) + 1
    values, progress = weights * observed.counts[:, None], weights if by_weight else binary_weights(observed)
    needed = np.minimum(progress.sum(axis=1), _THRESHOLD) - 1e-9
    gains, places = _sums(results, values, documents), _places(results, documents)
    heap = [(-gain, document) for document, gain in enumerate(gains.tolist())]
    heapq.heapify(heap)
    chosen: list[int] = []
    while heap and len(chosen) < budget:
        stale, document = heapq.heappop(heap)
        if gains[document] < -stale - 1e-9:
            heapq.heappush(heap, (-gains[document], document))
        elif gains[document] > 1e-9:
            chosen.append(document)
            queries, ranks = np.divmod(places.of(document), CANDIDATES)
            was_open = needed[queries] > 0
            needed[queries] -= progress[queries, ranks]
            for query in queries[was_open & (needed[queries] <= 0)]:
                listed = results[query] >= 0
                gains[results[query][listed]] -= values[query][listed]
    return chosen


def _top_k(observed: Observed, budget: int) -> list[int]:
    """The first pages of the most frequent queries."""
    pages = observed.results[np.argsort(-observed.counts, kind="stable"), :PAGE].ravel()
    return list(dict.fromkeys(pages[pages >= 0].tolist()))[:budget]


def _frequency(observed: Observed, budget: int) -> list[int]:
    """The documents that were most often on a first page."""
    counts = _sums(observed.results[:, :PAGE], observed.counts[:, None], 0)
    return [document for document in np.argsort(-counts, kind="stable")[:budget].tolist() if counts[document]]


def _whole_pages(observed: Observed, budget: int) -> list[int]:
    """Takes one document, or all that a query's first page still lacks, whichever gains most for each document."""
    pages, documents = np.ascontiguousarray(observed.results[:, :PAGE]), int(observed.results.max(initial=-1)) + 1
    lengths = np.array([max(len(words), 1) for words in observed.words])
    returns = np.where(observed.counts > 1, observed.counts - _DISCOUNT, _ONCE_BY_LENGTH / lengths)
    worth = np.append(_GENERALITY * _sums(observed.results, _RANK_EVIDENCE, documents), 0)
    places, lacking, gains = _places(pages, documents), (pages >= 0).sum(axis=1), returns + worth[pages].sum(axis=1)
    # A query's entry is renewed whenever one of its documents is taken, since that can raise its gain for each.
    heap = [(-value, -1, document) for document, value in enumerate(worth[:-1].tolist()) if value]
    heap += [
        (-gain / lack, lack, query)
        for query, (gain, lack) in enumerate(zip(gains.tolist(), lacking.tolist(), strict=True))
        if lack
    ]
    heapq.heapify(heap)
    chosen: dict[int, None] = {}
    while heap and len(chosen) < budget:
        _, lack, number = heapq.heappop(heap)
        if lack >= 0 and (lack != lacking[number] or lack > budget - len(chosen)):
            continue
        for document in [number] if lack < 0 else pages[number].tolist():
            if document >= 0 and document not in chosen:
                chosen[document] = None
                queries = places.of(document) // PAGE
                lacking[queries] -= 1
                gains[queries] -= worth[document]
                for query, gain, left in zip(
                    queries.tolist(), gains[queries].tolist(), lacking[queries].tolist(), strict=True
                ):
                    if left:
                        heapq.heappush(heap, (-gain / left, left, query))
    return list(chosen)


METHODS: dict[str, Callable[[Observed, int], list[int]]] = {
    "pages": _whole_pages,
    "frequency": _frequency,
    "gm": partial(_multicover, rank_weights, True),
    "bin_gm": partial(_multicover, binary_weights, False),
    "card_gm": partial(_multicover, rank_weights, False),
    "div_card_gm": partial(_multicover, utility_weights, False),
    "top_k": _top_k,
}


def kept(results: NDArray[np.int32], chosen: Sequence[int]) -> NDArray[np.bool_]:
    return np.isin(results, chosen)


def recalls(results: NDArray[np.int32], chosen: Sequence[int], depth: int = PAGE) -> Weights:
    """For each query, the share of its best `depth` that was chosen. 1 if it has no results."""
    listed = (results[:, :depth] >= 0).sum(axis=1)
    return np.where(listed > 0, kept(results[:, :depth], chosen).sum(axis=1) / np.maximum(listed, 1), 1.0)
