"""An index's documents, as one template shows them: compressed one by one, in a few flat blocks."""

import re
from bisect import bisect_left
from collections.abc import Callable, Sequence
from itertools import accumulate, pairwise, zip_longest
from typing import Any, NamedTuple, Protocol

import msgspec
import numpy as np
import zstandard
from msgspec import Raw
from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from sidecar.query.ranking import Hit, RepeatedNumbers, Shown, Unfamiliar, around_hits
from sidecar.query.strict_json import Json, encode

# The quickest level that still codes by frequency. With a dictionary, it leaves under half of English text.
_LEVEL = 1
_DICTIONARY_BYTES = 64 << 10
# Its version, its block, and where it starts and ends there.
INDEX_BYTES = 8 + 3 * 4
_SEQ_NO_BITS = 48
# What Python spends on a block beside its bytes.
_BLOCK_BYTES = 48
_STORED_BLOCK_BYTES = 200
_SMALL_BLOCK = 32 << 10
# While they are repacked, so many bytes are held twice.
_REPACKED_AT_ONCE = 4 << 20
# It stands where the score goes. JSON never has this byte.
_SCORE = b"\0"

_start_of_hit = re.compile(
    rb'(\{"_index":("[^"]*"),(?:"_type":"[^"]*",)?"_id":"(?>(?:[^"\\]++|\\.)*)"(?:,"_version":\d+)?)'
    rb'(,"_seq_no":(\d+),"_primary_term":\d+),"_score":null'
).match
_read_hits = msgspec.json.Decoder(list[Raw]).decode


class Block(Protocol):
    """Bytes, or a stand-in for bytes in the shared store. That gives none of a part that is lost."""

    def __len__(self) -> int: ...
    def __getitem__(self, part: slice, /) -> bytes: ...


class Page(NamedTuple):
    seq_nos: list[int]
    records: list[bytes]
    last_doc: int


def page_request(shown: dict[str, Json], size: int, after: int | None, query: Json = None) -> bytes:
    """For one shard. In the order of `_doc`, the engine unpacks each of its blocks of documents only once."""
    body: dict[str, Json] = {
        **shown,
        "size": size,
        "sort": "_doc",
        "seq_no_primary_term": True,
        "track_total_hits": False,
    }
    body |= {} if query is None else {"query": query}
    return encode(body if after is None else body | {"search_after": [after]})


def read_page(answer: bytes, index: str, *, shows_versions: bool) -> Page:
    seq_nos, records, name, last = [], [], encode(index), b"-1"
    for hit in map(bytes, _read_hits(around_hits(answer)[1])):
        start, end = _start_of_hit(hit), hit.rfind(b',"sort":[')
        if start is None or end < start.end() or start[2] != name:
            raise Unfamiliar("a hit is not laid out as expected")
        seq_nos.append(int(start[4]))
        records.append(b'%s%s,"_score":%s%s' % (start[1], start[3] * shows_versions, _SCORE, hit[start.end() : end]))
        last = hit[end + len(b',"sort":[') : -len(b"]}")]
    return Page(seq_nos, records, int(last))


class Documents:
    """By version, so they outlive writes to others."""

    def __init__(self, dictionary: bytes, blocks: list[Block], versions: bytes, places: bytes) -> None:
        """`versions` ascend. For each, `places` has its block, start and end."""
        self.dictionary, self.blocks, self.versions, self.places = dictionary, blocks, versions, places
        self._versions, self._places = np.frombuffer(versions, "<i8"), np.frombuffer(places, "<u4").reshape(-1, 3)
        self._version_cells, self._place_cells = memoryview(versions).cast("q"), memoryview(places).cast("I")
        self._unpack = _unpacker(dictionary)

    def __len__(self) -> int:
        return len(self._versions)

    @property
    def size(self) -> int:
        """In this worker's own memory."""
        return len(self.dictionary) + sum(map(_size_of, self.blocks)) + INDEX_BYTES * len(self)

    def index_by_shard(self, shards: int) -> list[tuple[bytes, bytes]]:
        """Each one's part of `versions` and of `places`. New versions only add to the ends."""
        ends = pairwise(self._versions.searchsorted(np.arange(shards + 1) << _SEQ_NO_BITS).tolist())
        return [(self._versions[start:end].tobytes(), self._places[start:end].tobytes()) for start, end in ends]

    def last_seq_no(self, shard: int) -> int:
        """-1 if it has nothing of that shard."""
        end = int(self._versions.searchsorted(shard + 1 << _SEQ_NO_BITS))
        return max(int(self._versions[end - 1]) - (shard << _SEQ_NO_BITS), -1) if end else -1

    def agreement_with(self, shard: int, page: Page) -> set[bool]:
        """For those of the page's documents that it has on that shard, whether they are held as they stand there."""
        rows = self._versions.searchsorted(wanted := [shard << _SEQ_NO_BITS | seq_no for seq_no in page.seq_nos])
        unpack, verdicts = _unpacker(self.dictionary), set()
        for row, version, record in zip(rows.tolist(), wanted, page.records, strict=True):
            if row < len(self) and self._versions[row] == version:
                block, start, end = self._places[row].tolist()
                held = unpack(frame) if (frame := self.blocks[block][start:end]) else b""
                if held.partition(_SCORE)[0] == record.partition(_SCORE)[0]:  # Else it is another shard's.
                    verdicts.add(held == record)
        return verdicts

    def with_page(self, shard: int, page: Page) -> "Documents":
        """Of versions that it does not have yet."""
        block, places = _packed(_packer(self.dictionary), page.records, len(self.blocks))
        versions = np.array(page.seq_nos, "<i8") | shard << _SEQ_NO_BITS
        order = versions.argsort()
        rows = self._versions.searchsorted(versions[order])
        return Documents(
            self.dictionary,
            [*self.blocks, block],
            _inserted(self._versions, rows, versions[order]),
            _inserted(self._places, rows, places[order]),
        )

    def with_only(self, live: Sequence[NDArray[np.int64]]) -> "Documents":
        """`live` has each shard's sequence numbers. The others keep their room until it is repacked."""
        kept = np.isin(
            self._versions, np.concatenate([each | shard << _SEQ_NO_BITS for shard, each in enumerate(live)])
        )
        return Documents(self.dictionary, self.blocks, self._versions[kept].tobytes(), self._places[kept].tobytes())

    def partly_repacked(self) -> "Documents | None":
        """Some blocks that are small or have gaps become one. None if there are no more."""
        places, lengths = self._places.copy(), np.array([len(block) for block in self.blocks], np.int64)
        used = np.bincount(places[:, 0], places[:, 2] - places[:, 1], len(lengths))
        chosen = np.flatnonzero((used < lengths) | (lengths < _SMALL_BLOCK))
        chosen = chosen[lengths[chosen].cumsum() - lengths[chosen] < _REPACKED_AT_ONCE]
        if len(chosen) < 2 and (used == lengths).all():
            return None
        moves = np.isin(places[:, 0], chosen)
        frames = [self.blocks[block][start:end] for block, start, end in places[moves].tolist()]
        blocks = np.delete(np.arange(len(lengths)), chosen)
        places[:, 0] = blocks.searchsorted(places[:, 0])
        places[moves] = _places_of(frames, len(blocks))
        joined: list[Block] = [*(self.blocks[block] for block in blocks.tolist()), b"".join(frames)]
        return Documents(self.dictionary, joined, self.versions, places.tobytes())

    def frames_of(self, hits: Sequence[Hit]) -> list[bytes]:
        """Empty for a hit that it does not have. Any thread may ask."""
        versions, places, frames = self._version_cells, self._place_cells, []
        for hit in hits:
            version = hit.shard << _SEQ_NO_BITS | hit.seq_no
            # Where nothing has been replaced yet, a version stands at its own number.
            row = min(version, len(versions) - 1)
            if row >= 0 and versions[row] != version:
                row = bisect_left(versions, version, 0, len(versions) - 1)
            if row >= 0 and versions[row] == version:
                frames.append(self.blocks[places[3 * row]][places[3 * row + 1] : places[3 * row + 2]])
            else:
                frames.append(b"")
        return frames

    def shown(self, frames: Sequence[bytes], room: int) -> list[Shown | None]:
        """Those after the first `room` bytes are left out."""
        found: list[Shown | None] = []
        for frame in frames:
            if frame and room > 0:
                before, _, after = self._unpack(frame).partition(_SCORE)
                room -= len(after)
                found.append(Shown(before, after, b""))
            else:
                found.append(None)
        return found


class DocumentPacker:
    """Its methods are slow, and let go of the GIL for most of their time."""

    def __init__(self) -> None:
        self.packed_bytes = self.count = 0
        self.blocks: list[Block] = []
        self._dictionary = b""
        self._compressor: zstandard.ZstdCompressor | None = None
        self._versions = [np.empty(0, "<i8")]
        self._ids = [np.empty(0, "<u8")]
        """Their hashes."""
        self._places = [np.empty((0, 3), "<u4")]

    def add(self, shard: int, page: Page) -> None:
        if not page.records:
            return
        if self._compressor is None:
            self._dictionary = _dictionary_for(page.records)
            self._compressor = _packer(self._dictionary)
        block, places = _packed(self._compressor, page.records, len(self.blocks))
        self._places.append(places)
        self._versions.append(np.array(page.seq_nos, "<i8") | shard << _SEQ_NO_BITS)
        self._ids.append(np.array([xxh3_64_intdigest(each[: each.index(_SCORE)]) for each in page.records], "<u8"))
        self.blocks.append(block)
        self.packed_bytes += len(block)
        self.count += len(places)

    def finish(self) -> Documents:
        versions = np.concatenate(self._versions)
        order = versions.argsort(kind="stable")
        # After a merge between two pages, one document may come twice.
        if np.diff(np.concatenate(self._ids)[order])[np.diff(versions[order]) == 0].any():
            raise RepeatedNumbers
        return Documents(
            self._dictionary, self.blocks, versions[order].tobytes(), np.concatenate(self._places)[order].tobytes()
        )


def _inserted(old: NDArray[Any], rows: NDArray[np.intp], new: NDArray[Any]) -> bytes:
    """The new rows before the old ones at these ascending places. The old are megabytes, so they are copied once."""
    cuts, firsts = np.unique(rows, return_index=True)
    parts = zip_longest(np.split(old, cuts), np.split(new, firsts)[1:], fillvalue=old[:0])
    return b"".join([part.data for pair in parts for part in pair])


def _size_of(block: Block) -> int:
    return len(block) + _BLOCK_BYTES if isinstance(block, bytes) else _STORED_BLOCK_BYTES


def _packer(dictionary: bytes) -> zstandard.ZstdCompressor:
    return zstandard.ZstdCompressor(_LEVEL, zstandard.ZstdCompressionDict(dictionary), write_dict_id=False)


def _unpacker(dictionary: bytes) -> Callable[[bytes], bytes]:
    """For one thread."""
    return zstandard.ZstdDecompressor(zstandard.ZstdCompressionDict(dictionary)).decompress


def _packed(packer: zstandard.ZstdCompressor, records: list[bytes], block: int) -> tuple[bytes, NDArray[np.uint32]]:
    if "multi_compress_to_buffer" in zstandard.backend_features:
        # One call for all, since each return of the GIL may have to wait for the event loop.
        packed = packer.multi_compress_to_buffer([*records])
        frames = [packed[number].tobytes() for number in range(len(records))]
    else:  # A build on the system's zstd lacks it.
        frames = list(map(packer.compress, records))
    return b"".join(frames), _places_of(frames, block)


def _places_of(frames: list[bytes], block: int) -> NDArray[np.uint32]:
    spans = pairwise(accumulate(map(len, frames), initial=0))
    return np.array([(block, start, end) for start, end in spans], "<u4").reshape(-1, 3)


def _dictionary_for(records: list[bytes]) -> bytes:
    size = min(_DICTIONARY_BYTES, sum(map(len, records)) // 8)
    try:
        return zstandard.train_dictionary(size, [*records], k=500, d=8, level=_LEVEL).as_bytes()
    except zstandard.ZstdError:  # Too few to learn from.
        return b""
