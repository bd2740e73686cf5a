"""From term frequencies to scores, and back. Importing this takes numba, which is slow to load.

A posting has 64 bits: its document's slot, and then a code. A term's code is its frequency and its norm byte. That of
any other clause is the bits of its score.
"""

import math

import numpy as np
from numpy.typing import NDArray

from sidecar.composition.following.bm25 import AMBIGUOUS, MAX_FREQUENCY, NORM_BITS
from sidecar.composition.following.slots import DEAD
from sidecar.jit import inlined, kernel

Codes = NDArray[np.uint32]
Floats = NDArray[np.float32]
Integers = NDArray[np.int64]

# How far the roundings on the way to a score may have moved it, as a share of the term's weight.
_ROUNDING = 4e-7
# Where a score is so near its limit that more frequencies than this fit one norm, they are not tried one by one.
_MAX_TRIED = 8
_REMEMBERED = 4096
_NO_RIVAL = 1 << 40


@kernel
def score_postings(
    postings: NDArray[np.uint64],
    docs_by_slot: Codes,
    doc_bits: int,
    boost: float,
    doc_freqs: Integers,
    doc_counts: Integers,
    inverses: Floats,
    docs: Codes,
    scores: Floats,
) -> tuple[int, bool]:
    """Fills `docs` and `scores` for the live postings. Gives their number, and whether they ascend.

    Without `doc_freqs`, the codes are scores already.
    """
    weights = np.empty(len(doc_freqs), np.float32)
    for shard in range(len(doc_freqs)):
        weights[shard] = _weight(boost, doc_freqs[shard], doc_counts[shard])
    count, last, ascend = 0, -1, True
    for posting in postings:
        doc, code = int(np.int64(docs_by_slot[posting >> np.uint64(32)])), np.uint32(posting)
        if doc == DEAD:
            continue
        if len(weights):
            own = np.uint64(doc >> doc_bits)
            score = _score(weights[own], int(np.int64(code)) >> NORM_BITS, inverses[own, np.uint8(code)])
        else:
            score = code.view(np.float32)
        docs[np.uint64(count)], scores[np.uint64(count)] = doc, score
        count, last, ascend = count + 1, doc, ascend & (doc > last)
    return count, ascend


@kernel
def decode_scores(
    scores: Floats, known: Codes, boost: float, doc_freq: int, ttf: int, doc_count: int, inverses: Floats, codes: Codes
) -> bool:
    """Fills `codes` for one shard's postings. False if BM25 cannot have given these scores.

    A score may fit several pairs of a frequency and a norm. But the frequencies, with those of deleted documents, add
    up to `ttf`. So each posting takes its least frequency, and is ambiguous if the next fits into what is left over.
    `known` has each frequency that the engine has told, and else 0.
    """
    weight, left = _weight(boost, doc_freq, doc_count), ttf - (doc_freq - len(scores))
    most, size = min(left - len(scores) + 1, MAX_FREQUENCY), min(len(scores), _REMEMBERED)
    seen, found, rivals = np.full(size, -1, np.int64), np.zeros((size, 2), np.int64), np.empty(len(scores), np.int64)
    for place in range(len(scores)):
        told = int(np.int64(known[place]))
        key = told << 32 | np.int64(np.float32(scores[place]).view(np.uint32))
        cell = key % size
        if seen[cell] != key:
            seen[cell] = key
            found[cell, 0], found[cell, 1] = _two_least(scores[place], weight, inverses, max(told, 1), told or most)
        if not found[cell, 0]:
            return False
        codes[place], rivals[place] = found[cell, 0], found[cell, 1]
        left -= found[cell, 0] >> NORM_BITS
    for place in range(len(scores)):
        if rivals[place] - (codes[place] >> NORM_BITS) <= left:
            codes[place] = AMBIGUOUS
    return left >= 0 and doc_freq >= len(scores)


@inlined
def _two_least(score: np.float32, weight: np.float32, inverses: Floats, fewest: int, most: int) -> tuple[int, int]:
    """The code with the least frequency that gives this score, or 0, and the next such frequency."""
    rest = 1 - np.float64(score) / np.float64(weight)
    if not 0 <= rest <= 1:
        return 0, _NO_RIVAL
    low = (1 / (rest + _ROUNDING) - 1) * (1 - _ROUNDING)
    high = (1 / max(rest - _ROUNDING, 1e-30) - 1) * (1 + _ROUNDING)
    code, rival = 0, _NO_RIVAL
    for norm in range(len(inverses)):
        if low / inverses[norm] > min(most, rival):
            break
        first, last = max(math.ceil(low / inverses[norm]), fewest), int(min(high / inverses[norm], most))
        for frequency in range(first, min(last, first + _MAX_TRIED) + 1):
            is_untried = frequency == first + _MAX_TRIED
            if not (is_untried or _score(weight, frequency, inverses[norm]) == score):
                continue
            if code and frequency >= code >> NORM_BITS:
                rival = min(rival, frequency)
            else:
                rival = frequency if is_untried else code >> NORM_BITS if code else rival
                code = frequency << NORM_BITS | norm
    return code, rival


@inlined
def _weight(boost: float, doc_freq: int, doc_count: int) -> np.float32:
    return np.float32(boost) * np.float32(math.log(1 + (doc_count - doc_freq + 0.5) / (doc_freq + 0.5)))


@inlined
def _score(weight: np.float32, frequency: int, inverse: np.float32) -> np.float32:
    return weight - weight / (np.float32(1) + np.float32(frequency) * inverse)
