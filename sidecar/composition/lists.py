"""Term lists: the documents that match a clause, with their scores, as flat arrays."""

from collections.abc import Sequence
from struct import Struct as Packer
from typing import Any, TypeAlias

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

Docs: TypeAlias = NDArray[np.uint32]
Scores: TypeAlias = NDArray[np.floating[Any]]

POSTING_BYTES = 8
# What Python spends on a list and on its place in the store, beside the postings.
_OVERHEAD = 1400

# A kernel finds a list through a row of doubles. Passing the arrays themselves would cost more than most rankings.
DOCS_ADDRESS, SCORES_ADDRESS, LENGTH, TOP, FLOOR, SCORE_BYTES = range(6)
# These are for a list of codes. The ranking fills in the last three, and the top.
BOOST, DOC_FREQS_ADDRESS, DOC_COUNTS_ADDRESS, INVERSES_ADDRESS, WEIGHTS_ADDRESS, SLOTS_ADDRESS, DOC_BITS = range(6, 13)
ROW = 13
COMPLETE = -1.0
"""In place of a floor."""
CODES = 0
"""In place of the bytes of a score. A code has a term's frequency in a document, and then the document's norm."""
NORM_BITS = 8
DEAD = (1 << 32) - 1
"""In place of a slot's document."""
_pack_row = Packer("=6d56x").pack
pack_row_of_codes = Packer("=10d24x").pack


class TermList(Struct, frozen=True, gc=False):
    docs: Docs
    """Ascending. The high bits are the shard and the low ones its `_doc`, which is the engine's order for ties.

    In a snapshot that has followed a write they are slots instead, of which some may be dead.
    """
    scores: Scores
    total: int
    """How many documents match, listed or not. A followed list counts its dead too."""
    floor: float | None
    """No unlisted document scores more. None if the list is complete."""
    row: bytes
    """It holds the arrays' addresses, so it must not be used once the list is gone."""
    statistics: object = None
    """The other arrays that the row points to, for a followed list. Its scores are only in the row."""

    @property
    def size(self) -> int:
        return _OVERHEAD + self.docs.nbytes + self.scores.nbytes

    def contains(self, docs: Docs) -> list[bool]:
        if not len(self.docs):
            return [False] * len(docs)
        found: list[bool] = (self.docs.take(self.docs.searchsorted(docs), mode="clip") == docs).tolist()
        return found


def address_of(array: NDArray[Any]) -> int:
    address: int = array.__array_interface__["data"][0]
    return address


def term_list(docs: Docs, scores: Scores, total: int | None = None, floor: float | None = None) -> TermList:
    """`docs` must be ascending. Scores are floats, or doubles for a sum of lists."""
    docs, scores = np.ascontiguousarray(docs, np.uint32), np.ascontiguousarray(scores)
    if len(docs) != len(scores) or scores.dtype.char not in "fd":
        raise ValueError("A list needs one float or double for each document.")
    top = max(float(scores[scores.argmax()]) if len(scores) else 0.0, floor or 0.0)
    addresses = address_of(docs), address_of(scores)
    row = _pack_row(*addresses, len(docs), top, COMPLETE if floor is None else floor, scores.itemsize)
    return TermList(docs, scores, len(docs) if total is None else total, floor, row)


EMPTY = term_list(np.empty(0, np.uint32), np.empty(0, np.float32))


def sum_of(lists: Sequence[TermList]) -> TermList:
    """Of complete lists. It stays in doubles, so that ties do not move."""
    docs = np.unique(np.concatenate([each.docs for each in lists]))
    scores = np.zeros(len(docs))
    for each in lists:
        scores[docs.searchsorted(each.docs)] += each.scores
    return term_list(docs, scores)


def doc_bits(shards: int) -> int:
    """How many of a document number's bits hold its `_doc`."""
    return 32 - (shards - 1).bit_length()
