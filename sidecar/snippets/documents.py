"""An index's documents, as one template shows them: compressed one by one, in a few flat blocks."""

import re
from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import msgspec
import numpy as np
import zstandard
from msgspec import Raw

from sidecar.search.ranking import Hit, Shown, Unfamiliar, around_hits
from sidecar.search.strict_json import Json, encode

# The quickest level that still codes by frequency. With a dictionary, it leaves under half of English text.
_LEVEL = 1
_DICTIONARY_BYTES = 64 << 10
# Its version, its block, and where it starts and ends there.
INDEX_BYTES = 8 + 3 * 4
_SEQ_NO_BITS = 48
# It stands where the score goes. JSON never has this byte.
_SCORE = b"\0"

_start_of_hit = re.compile(
    rb'(\{"_index":("[^"]*"),(?:"_type":"[^"]*",)?"_id":"(?:[^"\\]++|\\.)*+"(?:,"_version":\d+)?)'
    rb'(,"_seq_no":(\d+),"_primary_term":\d+),"_score":null'
).match
_read_hits = msgspec.json.Decoder(list[Raw]).decode


class Page(NamedTuple):
    seq_nos: list[int]
    records: list[bytes]
    last_doc: int


def page_request(shown: dict[str, Json], size: int, after: int | None) -> bytes:
    """For one shard. In the order of `_doc`, the engine unpacks each of its blocks of documents only once."""
    body: dict[str, Json] = {
        **shown,
        "size": size,
        "sort": "_doc",
        "seq_no_primary_term": True,
        "track_total_hits": False,
    }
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

    def __init__(self, dictionary: bytes, blocks: list[bytes], versions: bytes, places: bytes) -> None:
        """`versions` ascend. For each, `places` has its block, start and end."""
        self.dictionary, self.blocks, self.versions, self.places = dictionary, blocks, versions, places
        self._versions, self._places = np.frombuffer(versions, "<i8"), np.frombuffer(places, "<u4").reshape(-1, 3)
        self._unpack = zstandard.ZstdDecompressor(zstandard.ZstdCompressionDict(dictionary)).decompress

    def __len__(self) -> int:
        return len(self._versions)

    @property
    def size(self) -> int:
        return len(self.dictionary) + sum(map(len, self.blocks)) + INDEX_BYTES * len(self)

    def shown(self, hits: Sequence[Hit]) -> list[Shown | None]:
        if not len(self._versions):
            return [None] * len(hits)
        wanted = [hit.shard << _SEQ_NO_BITS | hit.seq_no for hit in hits]
        rows = self._versions.searchsorted(wanted)
        versions, places = self._versions.take(rows, mode="clip"), self._places.take(rows, axis=0, mode="clip")
        found: list[Shown | None] = []
        for version, known, (block, start, end) in zip(wanted, versions.tolist(), places.tolist(), strict=True):
            if version == known:
                before, _, after = self._unpack(self.blocks[block][start:end]).partition(_SCORE)
                found.append(Shown(before, after, b""))
            else:
                found.append(None)
        return found


class DocumentPacker:
    """Its methods are slow, and let go of the GIL for most of their time."""

    def __init__(self) -> None:
        self.size = self.count = 0
        self._dictionary = b""
        self._compressor: zstandard.ZstdCompressor | None = None
        self._blocks: list[bytes] = []
        self._versions = [np.empty(0, "<i8")]
        self._places = [np.empty((0, 3), "<u4")]

    def add(self, shard: int, page: Page) -> None:
        if not page.records:
            return
        if self._compressor is None:
            self._dictionary = _dictionary_for(page.records)
            self._compressor = zstandard.ZstdCompressor(
                _LEVEL, zstandard.ZstdCompressionDict(self._dictionary), write_dict_id=False
            )
        # One call for all, since each return of the GIL may have to wait for the event loop.
        packed = self._compressor.multi_compress_to_buffer([*page.records])
        frames = [packed[number].tobytes() for number in range(len(page.records))]
        spans = pairwise(accumulate(map(len, frames), initial=0))
        self._places.append(np.array([(len(self._blocks), start, end) for start, end in spans], "<u4"))
        self._versions.append(np.array(page.seq_nos, "<i8") | shard << _SEQ_NO_BITS)
        self._blocks.append(b"".join(frames))
        self.size += len(self._blocks[-1]) + INDEX_BYTES * len(frames)
        self.count += len(frames)

    def finish(self) -> Documents:
        versions = np.concatenate(self._versions)
        order = versions.argsort(kind="stable")
        return Documents(
            self._dictionary, self._blocks, versions[order].tobytes(), np.concatenate(self._places)[order].tobytes()
        )


def _dictionary_for(records: list[bytes]) -> bytes:
    size = min(_DICTIONARY_BYTES, sum(map(len, records)) // 8)
    try:
        return zstandard.train_dictionary(size, [*records], k=500, d=8, level=_LEVEL).as_bytes()
    except zstandard.ZstdError:  # Too few to learn from.
        return b""
