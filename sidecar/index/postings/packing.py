"""Packs a list into about 2.5 bytes a posting. A list has few distinct scores, and its documents are close together.

After the header come, in cells of 32 bits: each block's last document; each block's best score; where each block's
postings start, in words of 64 bits, and where the last ends; the distinct scores; and the postings. A posting is the
gap from the document before it, less one, and then its score's place among the distinct ones. All in a block have the
same width, so a block of 64 takes as many words as each has bits.
"""

import numpy as np
from numpy.typing import NDArray

from sidecar.index.postings.arrays import Doubles, advance, copy
from sidecar.index.postings.blocks import (
    BLOCK,
    BLOCKS,
    DISTINCT,
    FIRST_DOC,
    HEADER,
    PLACE_BITS,
    POSTINGS,
    block_count,
    block_with,
    read_block,
)
from sidecar.index.postings.lists import LENGTH, Docs
from sidecar.jit import inlined, kernel

_MOST_DISTINCT = 1 << 15
_LAST_DOC = 0xFFFFFFFF
# A posting is read with the eight bytes from its start.
_PADDING = 2


@kernel
def pack(docs: Docs, values: Docs) -> Docs:
    """`values` are the bits of floats that are not negative, or codes. Empty if too many are distinct."""
    places, distinct = np.empty(len(docs), np.uint16), np.empty(min(len(docs), _MOST_DISTINCT), np.uint32)
    count = _number_values(values, places, distinct)
    if count <= 0:
        return np.empty(0, np.uint32)
    blocks, place_bits = (len(docs) + BLOCK - 1) // BLOCK, _bits_for(count - 1)
    lasts, tops, starts = np.empty(blocks, np.uint32), np.zeros(blocks, np.uint32), np.zeros(blocks + 1, np.uint32)
    before = int(np.int64(docs[0])) - 1
    for block in range(blocks):
        widest = 0
        for place in range(block * BLOCK, min((block + 1) * BLOCK, len(docs))):
            widest |= int(np.int64(docs[place])) - before - 1
            before, tops[block] = int(np.int64(docs[place])), max(tops[block], values[place])
        lasts[block], starts[block + 1] = before, starts[block] + _bits_for(widest) + place_bits
    words = _postings(docs, places, starts, place_bits).view(np.uint32)
    cells = np.zeros(HEADER + 3 * blocks + 1 + count + len(words) + _PADDING, np.uint32)
    cells[POSTINGS], cells[BLOCKS], cells[DISTINCT], cells[PLACE_BITS] = len(docs), blocks, count, place_bits
    cells[FIRST_DOC], at = (int(np.int64(docs[0])) - 1) & _LAST_DOC, HEADER
    for part in (lasts, tops, starts, distinct[:count], words):
        copy(part, cells[at:])
        at += len(part)
    return cells


@kernel
def pack_scores(docs: Docs, scores: NDArray[np.float32]) -> tuple[Docs, float]:
    """Also gives the best score. Empty unless the documents ascend, and not too many scores are distinct."""
    top = scores[0]
    for place in range(1, len(docs)):
        if docs[place] <= docs[place - 1]:
            return np.empty(0, np.uint32), 0.0
        top = max(top, scores[place])
    return pack(docs, scores.view(np.uint32)), float(top)


@kernel
def unpack(row: Doubles) -> tuple[Docs, Docs]:
    """Not for a list of doubles."""
    docs, values, at = np.empty(int(row[LENGTH]), np.uint32), np.empty(int(row[LENGTH]), np.uint32), 0
    for block in range(block_count(row)):
        at += read_block(row, block, docs[at:], values[at:])
    return docs, values


@kernel
def contains(row: Doubles, wanted: Docs) -> NDArray[np.bool_]:
    found, docs, values = np.zeros(len(wanted), np.bool_), np.empty(BLOCK, np.uint32), np.empty(BLOCK, np.uint32)
    last, count = -1, 0
    for place in range(len(wanted)):
        doc = int(np.int64(wanted[place]))
        block = block_with(row, 0, doc)
        if block < block_count(row):
            count, last = count if block == last else read_block(row, block, docs, values), block
            found[place] = docs[advance(docs[:count], 0, doc)] == doc
    return found


@inlined
def _number_values(values: Docs, places: NDArray[np.uint16], distinct: Docs) -> int:
    """Gives how many are distinct, or -1."""
    bits = _bits_for(2 * len(distinct))
    table, count = np.zeros(1 << bits, np.uint16), 0
    for place in range(len(values)):
        cell = np.uint64(values[place]) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(64 - bits)
        while table[cell] and distinct[table[cell] - 1] != values[place]:
            cell = (cell + np.uint64(1)) & np.uint64(len(table) - 1)
        if not table[cell]:
            if count == len(distinct):
                return -1
            distinct[count], table[cell], count = values[place], count + 1, count + 1
        places[place] = table[cell] - 1
    return count


@inlined
def _postings(docs: Docs, places: NDArray[np.uint16], starts: Docs, place_bits: int) -> NDArray[np.uint64]:
    words, before, bit = np.zeros(starts[-1] + 1, np.uint64), int(np.int64(docs[0])) - 1, 0
    for place in range(len(docs)):
        width = int(np.int64(starts[place // BLOCK + 1] - starts[place // BLOCK]))
        posting = np.uint64((int(np.int64(docs[place])) - before - 1) << place_bits | int(np.int64(places[place])))
        words[bit >> 6] |= posting << np.uint64(bit & 63)
        if (bit & 63) + width > 64:
            words[(bit >> 6) + 1] |= posting >> np.uint64(64 - (bit & 63))
        before, bit = int(np.int64(docs[place])), bit + width
    return words[: (bit + 63) >> 6]


@inlined
def _bits_for(number: int) -> int:
    bits = 0
    while number >> bits:
        bits += 1
    return bits
