"""Entries come in groups, such as one caller's lists of one index. A group is dropped and purged as a whole.

A key is the group's random id, a letter for its kind, and the rest. Entries of a lower-case kind may be evicted one by
one. A group that is gone never comes back, and nothing more is written to it.
"""

from collections.abc import Collection, Iterator
from fnmatch import fnmatchcase

import msgspec
from msgspec import Struct

from sidecar.shared_store import pieces
from sidecar.shared_store.pieces import Transaction

ID_BYTES = 8
MAX_GROUPS = 1024
OWN = bytes(ID_BYTES)
"""In place of an id, for the store's own records."""
_BY_NAME = OWN + b"N"
_BY_ID = OWN + b"I"
_GARBAGE = OWN + b"G"
_PURGED_AT = OWN + b"P"


class Group(Struct, array_like=True):
    id: bytes
    name: bytes
    """A new group takes the place of the one with the same name."""
    indices: list[str] | None
    """The indices and aliases that a purge may name. None if every purge drops it."""
    began_at: float
    """By the wall clock. Nothing in it was fetched earlier."""
    reserved: int = 0

    def is_named_by(self, patterns: Collection[str]) -> bool:
        return self.indices is None or any(fnmatchcase(name, each) for name in self.indices for each in patterns)


def id_of(transaction: Transaction, name: bytes) -> bytes | None:
    return pieces.get(transaction, _BY_NAME + name)


def find(transaction: Transaction, group: bytes) -> Group | None:
    record = pieces.get(transaction, _BY_ID + group)
    return None if record is None else msgspec.msgpack.decode(record, type=Group)


def every(transaction: Transaction) -> Iterator[Group]:
    for key in pieces.keys_from(transaction, _BY_ID, _BY_ID, 2 * MAX_GROUPS):
        if group := find(transaction, key.removeprefix(_BY_ID)):
            yield group


def prefixes_in_use(transaction: Transaction) -> list[bytes]:
    """In the order of their keys."""
    return sorted([_BY_NAME, _BY_ID, _GARBAGE, _PURGED_AT, *(group.id for group in every(transaction))])


def create(transaction: Transaction, group: Group) -> bool:
    """False if there has been a purge since it began."""
    if group.began_at <= float(pieces.get(transaction, _PURGED_AT) or 0) and group.indices is not None:
        return False
    if (earlier := id_of(transaction, group.name)) is not None:
        drop(transaction, earlier)
    pieces.put(transaction, _BY_NAME + group.name, group.id)
    update(transaction, group)
    return True


def update(transaction: Transaction, group: Group) -> None:
    pieces.put(transaction, _BY_ID + group.id, msgspec.msgpack.encode(group))


def drop(transaction: Transaction, group: bytes) -> None:
    if found := find(transaction, group):
        pieces.delete(transaction, _BY_NAME + found.name)
        pieces.delete(transaction, _BY_ID + group)
        abandon(transaction, group)


def purge(transaction: Transaction, patterns: Collection[str], now: float) -> None:
    pieces.put(transaction, _PURGED_AT, b"%f" % now)
    for group in [each for each in every(transaction) if each.is_named_by(patterns)]:
        drop(transaction, group.id)


def abandon(transaction: Transaction, prefix: bytes) -> None:
    """These keys are never used again. There may be millions, so they are deleted a few at a time."""
    pieces.put(transaction, _GARBAGE + prefix, b"")


def collect_garbage(transaction: Transaction, most: int) -> bool:
    """Gives whether there was any."""
    for key in pieces.keys_from(transaction, _GARBAGE, _GARBAGE, 1):
        if pieces.delete_prefix(transaction, key.removeprefix(_GARBAGE), most) < most:
            pieces.delete(transaction, key)
        return True
    return False
