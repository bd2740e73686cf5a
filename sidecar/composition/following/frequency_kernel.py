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
# A score that is near its limit fits very many pairs. After so many frequencies it counts as ambiguous.
_MAX_TRIED = 1000
_STRIDE = 8
# A list of more than a few postings has few distinct scores, so those are remembered.
_FEW = 32
_CELL_BITS = 12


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
    most, seen = min(left - len(scores) + 1, MAX_FREQUENCY), np.full(1 << _CELL_BITS if len(scores) > _FEW else 1, -1)
    found = np.empty(len(seen), np.int64)
    for place in range(len(scores)):
        told = int(np.int64(known[place]))
        key = told << 32 | int(np.int64(np.float32(scores[place]).view(np.uint32)))
        cell = _cell_of(key, len(seen))
        if seen[cell] != key:
            seen[cell], found[cell] = key, _least(scores[place], weight, inverses, max(told, 1), told or most)
        if not found[cell]:
            return False
        codes[place] = max(found[cell], AMBIGUOUS)
        left -= abs(found[cell]) >> NORM_BITS
    seen[:] = -1
    for place in range(len(scores) if left > 0 else 0):
        key = int(np.int64(codes[place]))
        cell, frequency = _cell_of(key, len(seen)), key >> NORM_BITS
        if seen[cell] != key and key != AMBIGUOUS:
            seen[cell], found[cell] = key, _least(scores[place], weight, inverses, frequency + 1, frequency + left)
        if key != AMBIGUOUS and found[cell] and not known[place]:
            codes[place] = AMBIGUOUS
    return left >= 0 and doc_freq >= len(scores)


@inlined
def _cell_of(key: int, cells: int) -> int:
    return (key * 0x2545F4914F6CDD1D >> 40) & cells - 1


@inlined
def _least(score: np.float32, weight: np.float32, inverses: Floats, fewest: int, most: int) -> int:
    """The code with the least frequency that gives this score, or 0. It is negated if its norm is not certain."""
    rest = 1 - np.float64(score) / np.float64(weight)
    if not 0 <= rest <= 1:
        return 0
    # The product of the frequency and the norm's inverse lies between these. Inverses fall as norms rise.
    low = (1 / (rest + _ROUNDING) - 1) * (1 - _ROUNDING)
    high = (1 / max(rest - _ROUNDING, 1e-30) - 1) * (1 + _ROUNDING)
    frequency, first = fewest, 0
    for _ in range(_MAX_TRIED):
        while first + _STRIDE < len(inverses) and frequency * np.float64(inverses[first + _STRIDE]) > high:
            first += _STRIDE
        while first < len(inverses) and frequency * np.float64(inverses[first]) > high:
            first += 1
        if frequency > most or first == len(inverses):
            return 0
        code, norm = 0, first
        while norm < len(inverses) and frequency * np.float64(inverses[norm]) >= low:
            if _score(weight, frequency, inverses[norm]) == score:
                code = -abs(code) if code else frequency << NORM_BITS | norm
            norm += 1
        if code:
            return code
        frequency = max(frequency + 1, math.ceil(min(low / inverses[first], MAX_FREQUENCY + 1)))
    return -(frequency << NORM_BITS)


@inlined
def _weight(boost: float, doc_freq: int, doc_count: int) -> np.float32:
    return np.float32(boost) * np.float32(math.log(1 + (doc_count - doc_freq + 0.5) / (doc_freq + 0.5)))


@inlined
def _score(weight: np.float32, frequency: int, inverse: np.float32) -> np.float32:
    return weight - weight / (np.float32(1) + np.float32(frequency) * inverse)
