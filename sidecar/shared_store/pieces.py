"""A value is stored in pieces of one page, each with a checksum that also covers its key.

LMDB has no checksums. And it needs a run of free pages for a longer value, which a full cache soon has no more of.
"""

from collections.abc import Iterator
from itertools import takewhile
from typing import TypeAlias

import lmdb
from xxhash import xxh3_64_digest, xxh3_64_intdigest

Transaction: TypeAlias = "lmdb.Transaction[bytes]"

# A page of 4 KB, less LMDB's header and ours.
PIECE = 4056
NUMBER_BYTES = 3
FIRST = bytes(NUMBER_BYTES)
_CHECKSUM_BYTES = 8
_MORE = b"+"
_LAST = b"."


class Damaged(Exception):
    """A piece is not as it was written."""


def put(transaction: Transaction, key: bytes, value: bytes) -> None:
    """Pieces that stay the same are not written, so a long array with a few changes costs a few pages."""
    count, is_new = max(-(-len(value) // PIECE), 1), False
    for number in range(count):
        name = key + number.to_bytes(NUMBER_BYTES)
        body = (_LAST if number == count - 1 else _MORE) + value[number * PIECE : (number + 1) * PIECE]
        piece, old = xxh3_64_digest(body, xxh3_64_intdigest(name)) + body, None if is_new else transaction.get(name)
        is_new = old is None
        if piece != old:
            transaction.put(name, piece)
    if not is_new:
        delete(transaction, key, count)


def delete(transaction: Transaction, key: bytes, number: int = 0) -> None:
    while transaction.delete(key + number.to_bytes(NUMBER_BYTES)):
        number += 1


def get(transaction: Transaction, key: bytes) -> bytes | None:
    bodies: list[bytes] = []
    while (piece := _checked(transaction, key, len(bodies))) is not None:
        bodies.append(piece[_CHECKSUM_BYTES + 1 :])
        if piece.startswith(_LAST, _CHECKSUM_BYTES):
            return b"".join(bodies)
    return None


def get_part(transaction: Transaction, key: bytes, start: int, end: int) -> bytes | None:
    first, bodies = start // PIECE, []
    for number in range(first, (end - 1) // PIECE + 1):
        if (piece := _checked(transaction, key, number)) is None:
            return None
        bodies.append(piece[_CHECKSUM_BYTES + 1 :])
    return b"".join(bodies)[start - first * PIECE : end - first * PIECE]


def keys_from(transaction: Transaction, prefix: bytes, start: bytes, most: int) -> list[bytes]:
    """Of values, from `start` on."""
    cursor, keys = transaction.cursor(), list[bytes]()
    for name in cursor.iternext(values=False) if cursor.set_range(start) else ():
        if not name.startswith(prefix) or len(keys) == most:
            break
        if name.endswith(FIRST):
            keys.append(name[:-NUMBER_BYTES])
    return keys


def with_prefix(transaction: Transaction, prefix: bytes) -> Iterator[tuple[bytes, bytes]]:
    """The pieces as they are stored."""
    cursor = transaction.cursor()
    return takewhile(lambda pair: pair[0].startswith(prefix), cursor.iternext() if cursor.set_range(prefix) else ())


def delete_prefix(transaction: Transaction, prefix: bytes, most: int) -> int:
    """So many pieces at most. Gives how many there were."""
    cursor, count = transaction.cursor(), 0
    cursor.set_range(prefix)
    while count < most and cursor.key().startswith(prefix):
        count += cursor.delete()
    return count


def _checked(transaction: Transaction, key: bytes, number: int) -> bytes | None:
    name = key + number.to_bytes(NUMBER_BYTES)
    piece = transaction.get(name)
    if piece is not None and not piece.startswith(xxh3_64_digest(piece[_CHECKSUM_BYTES:], xxh3_64_intdigest(name))):
        raise Damaged("a checksum is wrong")
    return piece
