"""The commonest case on a short path: the best documents of a plain sum over complete lists.

Lists are added one at a time, the shortest first. A document is dropped, or never taken in, once the lists still to
come cannot lift it to the score that enough others have reached.
"""

from collections.abc import Sequence

import numpy as np

from sidecar.composition.lists import Docs, Scores, TermList

_MARGIN = 1 - 1e-6


class TooMuchWork(Exception):
    pass


def best_of_sum(lists: Sequence[TermList], depth: int, max_work: int) -> tuple[Docs, Scores]:
    """The best `depth`, in the engine's order."""
    first, *rest = sorted(lists, key=lambda each: each.total)
    docs, sums = first.docs, first.scores.astype(np.float64)
    to_come = sum(each.top for each in rest)
    for each in rest:
        threshold = _reached(sums, depth)
        if threshold > to_come:
            hopeful = (sums >= threshold - to_come).nonzero()[0]
            docs, sums = docs[hopeful], sums[hopeful]
        to_come -= each.top
        max_work -= len(docs) + each.total // 16
        if max_work < 0:
            raise TooMuchWork
        at, found = each.find(docs)
        if each.total:
            sums += each.scores[at] * found
        if each.top + to_come >= threshold and each.top + to_come >= (threshold := _reached(sums, depth)):
            # One that was dropped before may come back with part of its score. It still cannot reach the threshold.
            entering = each.scores >= max(threshold, _reached(each.scores, depth) if threshold < 0 else 0) - to_come
            entering[at[found]] = False
            new = entering.nonzero()[0]
            docs, sums = np.concatenate((docs, each.docs[new])), np.concatenate((sums, each.scores[new]))
    best = (sums >= _reached(sums, depth)).nonzero()[0]
    docs, scores = docs[best], sums[best].astype(np.float32)
    order = np.lexsort((docs, -scores))[:depth]
    return docs[order], scores[order]


def _reached(sums: Scores, depth: int) -> float:
    """A little under the score that `depth` documents have, or -1."""
    if len(sums) < depth:
        return -1.0
    copy = sums.copy()
    copy.partition(-depth)
    return float(copy[-depth]) * _MARGIN
