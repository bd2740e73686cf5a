"""Scores passages by BM25 within their own text, and chooses the best. It rounds wherever Lucene has a float."""

import math

import numpy as np
from numpy.typing import NDArray

from sidecar.execute.highlighter.passages import END_OF_MATCHES, FIRST_MATCH
from sidecar.execute.highlighter.tokens import BEGIN, END, REFUSED, TERM, Rows
from sidecar.jit import checked

Scores = NDArray[np.float32]
Numbers = NDArray[np.int32]

_ONE = np.float32(1)
_K1 = np.float32(1.2)
_B = np.float32(0.75)
# The length of a usual passage.
_PIVOT = np.float32(87)
_IN_TEXT = 0
_IN_PASSAGE = 1
# Choosing takes this many comparisons at most.
_MAX_WORK = 1 << 20


@checked
def score_passages(passages: Rows, matches: Rows, length: int, counts: Rows, scores: Scores) -> None:
    """`counts` has a row for each term."""
    for term in range(len(counts)):
        counts[term, _IN_TEXT] = counts[term, _IN_PASSAGE] = 0
    for match in range(len(matches)):
        counts[matches[match, TERM], _IN_TEXT] += 1
    for passage in range(len(passages)):
        start, end = passages[passage, BEGIN], passages[passage, END]
        inside = matches[passages[passage, FIRST_MATCH] : passages[passage, END_OF_MATCHES]]
        for match in range(len(inside)):
            counts[inside[match, TERM], _IN_PASSAGE] += 1
        total = 0.0
        for match in range(len(inside)):
            count = counts[inside[match, TERM]]
            if count[_IN_PASSAGE]:
                total += float(_saturation(count[_IN_PASSAGE], end - start) * _rarity(count[_IN_TEXT], length))
                count[_IN_PASSAGE] = 0
        scores[passage] = total * float(_earliness(start))


@checked
def choose(scores: Scores, most: int, best_first: bool, chosen: Numbers) -> int:
    """Gives how many it has chosen, or `REFUSED`. Of equal passages the later is kept."""
    count = min(most, len(scores))
    if count * len(scores) > _MAX_WORK:
        return REFUSED
    for passage in range(len(scores)):
        place = min(passage, count)
        while place and scores[chosen[place - 1]] <= scores[passage]:
            if best_first and scores[chosen[place - 1]] == scores[passage]:
                return REFUSED
            chosen[place], place = chosen[place - 1], place - 1
        chosen[place] = passage
    if not best_first:
        _sort(chosen[:count])
    return count


@checked
def _saturation(count: int, length: int) -> np.float32:
    norm = _K1 * (_ONE - _B + _B * (np.float32(length) / _PIVOT))
    return np.float32(count) / (np.float32(count) + norm)


@checked
def _rarity(count: int, length: int) -> np.float32:
    passages = _ONE + np.float32(length) / _PIVOT
    return (_K1 + _ONE) * np.float32(math.log(1 + (np.float64(passages) + 0.5) / (count + 0.5)))


@checked
def _earliness(start: int) -> np.float32:
    return _ONE + _ONE / np.float32(math.log(np.float64(_PIVOT + np.float32(start))))


@checked
def _sort(numbers: Numbers) -> None:
    for each in range(1, len(numbers)):
        number, place = numbers[each], each
        while place and numbers[place - 1] > number:
            numbers[place], place = numbers[place - 1], place - 1
        numbers[place] = number
