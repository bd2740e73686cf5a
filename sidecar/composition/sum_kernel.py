"""The commonest case: the best documents of a plain sum over complete lists, by MaxScore (Turtle and Flood, 1995).

Lists are added one at a time, the one with the highest bound first. Once the lists still to come cannot lift a new
document to the score that enough others have reached, they are only looked into for the candidates left. Documents
are taken a window at a time, so that the accumulators have a fixed size, whatever the index's.
"""

import numpy as np
from numpy.typing import NDArray

from sidecar.composition.arrays import (
    END,
    TOO_MUCH_WORK,
    Doubles,
    Heap,
    advance,
    copy,
    doc_in,
    docs_in,
    doubles_in,
    falling_order,
    floats_in,
    offer,
    rank_key,
    score_of,
    score_of_code,
    take_best,
)
from sidecar.composition.lists import CODES, DEAD, SCORE_BYTES, TOP, Docs, Scores
from sidecar.jit import inlined, kernel

UNSEEN = -np.inf
"""What every accumulator holds between two rankings. Adding a score leaves it as it is."""
# Bounds are sums of rounded floats, so a document is dropped only if it is clearly below the threshold.
_MARGIN = 1 - 1e-6
# Looking one document up in a list costs about as much as passing over this many postings.
_POSTINGS_A_LOOKUP = 48
# A list that only adds to candidates is passed over so many times as fast as one that brings them.
_SCAN_SPEED = 3
# What to add to an accumulator, by whether it is to be a candidate. A branch would be mispredicted.
_UNLESS_CANDIDATE = np.array([UNSEEN, 0.0])
_COUNTING_WINDOW = 1 << 18


@kernel
def best_of_sum(
    rows: Doubles,
    docs_by_slot: Docs,
    sums: Doubles,
    candidates: Docs,
    max_work: int,
    docs: Docs,
    scores: NDArray[np.float32],
) -> int:
    """Fills `docs` and `scores` with the best, and gives how many there are.

    The window is as long as `sums`, and `candidates` is one longer. Work is counted in postings.
    """
    order, cursors = falling_order(rows[:, TOP]), np.zeros(len(rows), np.int64)
    best, trial = np.zeros(len(docs), np.uint64), np.zeros(len(docs), np.uint64)
    threshold, bound = 0.0, 0.0
    for each in order:
        bound += rows[each, TOP]
    base = _next_document(rows, cursors)
    while base < END:
        to_come, count = bound, 0
        for each in order:
            row, start = rows[each], cursors[each]
            listed = docs_in(row)
            end = cursors[each] = advance(listed, start, base + len(sums))
            is_essential = to_come >= threshold
            if not is_essential:
                count = _keep_hopeful(sums, candidates, count, threshold - to_come)
            to_come = max(to_come - row[TOP], 0.0)
            max_work -= end - start if is_essential else min(end - start, _POSTINGS_A_LOOKUP * count) // _SCAN_SPEED
            if max_work < 0:
                _keep_hopeful(sums, candidates, count, np.inf)
                return TOO_MUCH_WORK
            needed = threshold - to_come if is_essential else np.inf
            if row[SCORE_BYTES] == 4:
                count = _add(listed[start:end], floats_in(row)[start:end], base, needed, sums, candidates, count)
            elif row[SCORE_BYTES] == CODES:
                count = _add_codes(row, start, end, base, needed, sums, candidates, count)
            else:
                count = _add(listed[start:end], doubles_in(row)[start:end], base, needed, sums, candidates, count)
            if not best[0]:  # Until one window has filled the heap, partial scores are the only threshold.
                copy(best, trial)
                _offer_all(trial, docs_by_slot, base, threshold, sums, candidates, count)
                threshold = max(threshold, score_of(trial[0]) * _MARGIN)
        _offer_all(best, docs_by_slot, base, threshold, sums, candidates, count)
        threshold = max(threshold, score_of(best[0]) * _MARGIN)
        _keep_hopeful(sums, candidates, count, np.inf)
        base = _next_document(rows, cursors)
    return take_best(best, docs, scores)


@kernel
def count_union(rows: Doubles, dead: NDArray[np.uint64], limit: float) -> int:
    """How many documents are in any of the lists. Above `limit`, only some larger number. `dead` has a bit a slot."""
    cursors, count = np.zeros(len(rows), np.int64), 0
    base = _next_document(rows, cursors) & -64
    while base < END:
        bits = np.zeros(_COUNTING_WINDOW // 64, np.uint64)
        copy(dead[base >> 6 : (base >> 6) + len(bits)], bits)
        for each in range(len(rows)):
            listed, start = docs_in(rows[each]), cursors[each]
            cursors[each] = advance(listed, start, base + _COUNTING_WINDOW)
            for doc in listed[start : cursors[each]]:
                word, bit = np.uint64(doc - base) >> np.uint64(6), np.uint64(1) << np.uint64((doc - base) & 63)
                count += bits[word] & bit == 0
                bits[word] |= bit
            if count > limit:
                return count
        base = _next_document(rows, cursors) & -64
    return count


@inlined
def _next_document(rows: Doubles, cursors: NDArray[np.int64]) -> int:
    first = END
    for each in range(len(rows)):
        listed = docs_in(rows[each])
        if cursors[each] < len(listed):
            first = min(first, listed[cursors[each]])
    return first


@inlined
def _add(docs: Docs, scores: Scores, base: int, needed: float, sums: Doubles, candidates: Docs, count: int) -> int:
    """Adds a list to the candidates. Another document becomes one if it scores `needed`. Gives their new count.

    One that was passed over may come in later with a part of its score. It still cannot reach the threshold.
    """
    if needed < np.inf:
        for place in range(np.uint64(len(docs))):
            count = _bring(np.uint64(docs[place] - base), np.float64(scores[place]), needed, sums, candidates, count)
    elif _POSTINGS_A_LOOKUP * count >= len(docs):
        for place in range(np.uint64(len(docs))):
            sums[np.uint64(docs[place] - base)] += scores[place]
    else:
        for slot in candidates[:count]:
            found = _place_of(docs, base + slot)
            sums[slot] += scores[found] * (docs[found] == base + slot)
    return count


@inlined
def _add_codes(
    row: Doubles, start: int, end: int, base: int, needed: float, sums: Doubles, candidates: Docs, count: int
) -> int:
    """The same for a followed list. Only those of its postings are scored that count."""
    docs = docs_in(row)
    if needed < np.inf:
        for place in range(np.uint64(start), np.uint64(end)):
            slot = np.uint64(docs[place] - base)
            count = _bring(slot, np.float64(score_of_code(row, np.uint64(place))), needed, sums, candidates, count)
    elif _POSTINGS_A_LOOKUP * count >= end - start:
        for place in range(np.uint64(start), np.uint64(end)):
            slot = np.uint64(docs[place] - base)
            if sums[slot] >= 0:
                sums[slot] += score_of_code(row, np.uint64(place))
    else:
        for slot in candidates[:count]:
            found = np.uint64(start) + _place_of(docs[start:end], base + int(np.int64(slot)))
            if docs[found] == base + np.int64(slot):
                sums[slot] += score_of_code(row, found)
    return count


@inlined
def _bring(slot: np.uint64, score: np.float64, needed: float, sums: Doubles, candidates: Docs, count: int) -> int:
    known = sums[slot]
    is_new = (known < 0) & (score >= needed)
    candidates[np.uint64(count)] = slot
    sums[slot] = max(known + score, _UNLESS_CANDIDATE[np.uint64(is_new)] + score)
    return count + int(is_new)


@inlined
def _place_of(docs: Docs, doc: int) -> np.uint64:
    """Of the last that is not after `doc`, or else of the first. It has no branch, so several run at once."""
    place, length = np.uint64(0), np.uint64(len(docs))
    while length > 1:
        half = length >> np.uint64(1)
        place += half * np.uint64(docs[place + half] <= doc)
        length -= half
    return place


@inlined
def _keep_hopeful(sums: Doubles, candidates: Docs, count: int, needed: float) -> int:
    kept = 0
    for slot in candidates[:count]:
        is_hopeful = sums[slot] >= needed
        candidates[np.uint64(kept)] = slot
        kept += is_hopeful
        sums[slot] += _UNLESS_CANDIDATE[np.uint64(is_hopeful)]
    return kept


@inlined
def _offer_all(
    heap: Heap, docs_by_slot: Docs, base: int, threshold: float, sums: Doubles, candidates: Docs, count: int
) -> None:
    for slot in candidates[:count]:
        if sums[slot] >= threshold and doc_in(docs_by_slot, base + slot) != DEAD:
            offer(heap, rank_key(sums[slot], doc_in(docs_by_slot, base + slot)))
            threshold = max(threshold, score_of(heap[0]) * _MARGIN)
