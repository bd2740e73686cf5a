"""The keys and the records of a group of lists."""

from collections.abc import Sequence
from hashlib import blake2b
from math import inf

import msgspec
import numpy as np
from msgspec import Struct

from sidecar.cluster.segments import Segments
from sidecar.cluster.term_vectors import FieldStatistics
from sidecar.freshness.tokens import ChangeToken, StateVersion
from sidecar.freshness.watch import Watch
from sidecar.index.following.followed_lists import Common
from sidecar.index.following.slots import NO_SLOTS
from sidecar.index.postings.lists import TermList, packed_list, term_list
from sidecar.index.snapshots import Snapshot, basis_of
from sidecar.query.parts import digest
from sidecar.shared_store.store import wall_time

# The kinds of key. The next three have a generation, and the last two a field's prefix.
HEAD = b"H"
CELLS = b"D"
SLOTS = b"S"
SCORES = b"l"
SCORED = b"n"
FIELD = b"f"
STATE = b"r"
PACKED = b"p"

encode = msgspec.msgpack.Encoder().encode


def hashed(name: bytes) -> bytes:
    return blake2b(name, digest_size=16).digest()


def prefix_of(snapshot: Snapshot, kind: bytes) -> bytes:
    return snapshot.followed.group + kind + snapshot.generation.to_bytes(5)


def array_keys(group: bytes, shards: int, *, has_slots: bool) -> list[bytes]:
    return [group + CELLS + shard.to_bytes(2) for shard in range(shards)] + [group + SLOTS] * has_slots


def arrays_of(group: bytes, snapshot: Snapshot) -> dict[bytes, bytes]:
    has_slots, cells = snapshot.slots is not NO_SLOTS, snapshot.directory.shards
    keys = array_keys(group, len(cells), has_slots=has_slots)
    return dict(zip(keys, [each.tobytes() for each in (*cells, *[snapshot.slots.docs] * has_slots)], strict=True))


class Head(Struct):
    """Its times are by the wall clock."""

    generation: int
    basis: bytes
    reader: bytes
    state: StateVersion | None
    writes: int
    fingerprint: bytes
    """The watch's, if no write was hidden in a sleeping shard then."""
    began_at: float
    proved_at: float
    has_added_scores: bool | None
    runs_scripts: bool
    is_followable: bool
    has_slots: bool
    segments: list[Segments] | None
    fields: dict[str, Sequence[FieldStatistics]]
    common: Common

    def is_of(self, watch: Watch) -> bool:
        """Whether its reader is the one of the latest reading. Counts of refreshes start again when a node does."""
        token = watch.token
        if token is None or self.reader != _reader_of(token):
            return False
        return self.state == watch.state or self.writes == token.writes


def head_of(snapshot: Snapshot) -> Head:
    return Head(
        generation=snapshot.generation,
        basis=basis_of(snapshot.token),
        reader=_reader_of(snapshot.token),
        state=snapshot.state,
        writes=snapshot.writes,
        fingerprint=snapshot.watch.fingerprint if snapshot.is_current(inf) else b"",
        began_at=wall_time(snapshot.began_at),
        proved_at=wall_time(snapshot.proved_at),
        has_added_scores=snapshot.has_added_scores,
        runs_scripts=snapshot.runs_scripts,
        is_followable=snapshot.is_followable,
        has_slots=snapshot.slots is not NO_SLOTS,
        segments=snapshot.segments,
        fields=snapshot.fields,
        common=snapshot.followed.common,
    )


def _reader_of(token: ChangeToken) -> bytes:
    versions = [(index.uuid, index.version) for index in token.resolution.indices]
    return digest(versions, [sorted(each.refreshes) for each in token.counters])


class _List(Struct, array_like=True, gc=False):
    packed: bytes
    docs: bytes
    scores: bytes
    length: int
    total: int
    top: float
    floor: float | None


_read_list = msgspec.msgpack.Decoder(_List).decode
read_head = msgspec.msgpack.Decoder(Head).decode


def list_record(listed: TermList) -> bytes:
    """Of one with floats."""
    plain = listed.plain_docs.tobytes(), listed.plain_scores.tobytes()
    return encode(_List(listed.packed, *plain, listed.length, listed.total, listed.top, listed.floor))


def read_list(record: bytes) -> TermList:
    each = _read_list(record)
    if each.packed:
        return packed_list(each.packed, each.length, each.total, each.top, each.floor)
    return term_list(
        np.frombuffer(each.docs, np.uint32), np.frombuffer(each.scores, np.float32), each.total, each.floor
    )
