"""The keys of recent searches whose answers were not kept, in a table of fixed size."""

from array import array
from collections.abc import Hashable

_BUCKETS = 1 << 14
# With one place a bucket, two keys that share it and take turns would push each other out for good.
_PLACES = 8


class SeenKeys:
    def __init__(self) -> None:
        self._hashes = array("q", bytes(8 * _BUCKETS * _PLACES))

    def note(self, key: Hashable) -> bool:
        """Whether it was there already. A new one takes the place of its bucket's oldest."""
        hashed = hash(key)
        start = hashed % _BUCKETS * _PLACES
        bucket = self._hashes[start : start + _PLACES]
        if hashed in bucket:
            return True
        self._hashes[start], self._hashes[start + 1 : start + _PLACES] = hashed, bucket[:-1]
        return False
