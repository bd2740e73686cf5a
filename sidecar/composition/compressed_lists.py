"""A fuzzy word or a prefix stands for many terms, so its list is long. Compressed, it takes a quarter."""

import numpy as np
import zstandard
from msgspec import Struct

from sidecar.composition.lists import EMPTY, Scores, TermList, term_list

# A shorter list would save little beside what Python spends on it.
SHORTEST = 300
_MOST_SCORES = 1 << 16


class CompressedList(Struct, frozen=True, gc=False):
    frame: bytes
    """The gaps between its documents, then each score's place among the distinct ones, as planes of bytes."""
    distinct: Scores
    length: int
    gap_bytes: int

    @property
    def size(self) -> int:
        return EMPTY.size + len(self.frame) + self.distinct.nbytes

    def whole(self) -> TermList:
        planes = np.frombuffer(zstandard.decompress(self.frame), np.uint8).reshape(-1, self.length)
        gaps, places = planes[0].astype(np.uint32), planes[-2] | planes[-1].astype(np.uint16) << 8
        for number in range(1, self.gap_bytes):
            gaps |= planes[number].astype(np.uint32) << 8 * number
        return term_list(gaps.cumsum(out=gaps), self.distinct.take(places))


def compressed(listed: TermList) -> CompressedList | None:
    """Of a complete list that is not empty. None if it has too many distinct scores."""
    # One sort of scores and places together is three times as quick as `np.unique`. Scores sort like their bits.
    pairs = np.sort(listed.scores.view(np.uint32).astype("<u8") << 32 | np.arange(len(listed.scores), dtype="<u8"))
    order, bits = pairs.view("<u4").reshape(-1, 2).T
    is_new = np.concatenate(([True], bits[1:] != bits[:-1]))
    distinct, places = bits[is_new].view(np.float32), np.empty(len(order), "<u2")
    places[order] = is_new.cumsum() - 1
    if len(distinct) > _MOST_SCORES:
        return None
    gaps = np.diff(listed.docs, prepend=np.uint32(0)).astype("<u4")
    gap_bytes = max((int(gaps.max()).bit_length() + 7) // 8, 1)
    planes = gaps.view(np.uint8).reshape(-1, 4).T[:gap_bytes], places.view(np.uint8).reshape(-1, 2).T
    # The library's own result keeps the room of the whole input, so it is copied.
    frame = memoryview(zstandard.compress(np.concatenate(planes).tobytes(), 1)).tobytes()
    return CompressedList(frame, distinct, len(gaps), gap_bytes)
