"""Long lists, packed by a script in an aggregation. A posting then costs the engine a seventh of what a hit does.

A script cannot see `_doc`, which orders ties. So that comes from a census: one ordinary list of all documents.
"""

from base64 import b64decode

import msgspec
import numpy as np
from numpy.typing import NDArray

from sidecar.composition.fetching import Response, Unfetchable, query_for
from sidecar.composition.lists import Docs, TermList, doc_bits, term_list
from sidecar.search.plans import Leaf

EVERY_DOCUMENT = Leaf(b'{"match_all":{}}', False)
GAIN = 7
_PAGE, _ANY_LIST = 100_000, 8000
MOST_AT_ONCE = 320_000
"""So many postings fit into the largest answer that is held by default."""
_POSTING = np.dtype([("seq_no", "<u4"), ("score", "<f4")])
# The first cell is the next free one, and the second the last that may be used, which bounds the engine's memory.
_SCRIPT = {
    "init_script": "int[] cells = new int[256]; cells[0] = 2; cells[1] = 2 * params.most; state.cells = cells;",
    "map_script": """
        int[] cells = state.cells; int at = cells[0];
        if (at <= cells[1]) {
            if (at == cells.length) {
                int[] more = new int[2 * at]; System.arraycopy(cells, 0, more, 0, at); cells = more; state.cells = more;
            }
            long version = doc['_seq_no'].value;
            cells[at] = (int) version; cells[at + 1] = Float.floatToRawIntBits((float) _score); cells[0] = at + 2;
        }""",
    "combine_script": """
        int[] cells = state.cells; byte[] packed = new byte[4 * cells[0] - 8];
        for (int at = 0; at < packed.length; at += 4) {
            int cell = cells[at / 4 + 2];
            packed[at] = (byte) cell; packed[at + 1] = (byte) (cell >> 8);
            packed[at + 2] = (byte) (cell >> 16); packed[at + 3] = (byte) (cell >> 24);
        }
        return Base64.getEncoder().encodeToString(packed);""",
    "reduce_script": "return states;",
}
_SOURCES = {name: " ".join(source.split()) for name, source in _SCRIPT.items()}


class Census:
    """For each shard, from a `_seq_no` to its document. A cell holds the document plus one, or 0."""

    def __init__(self, everything: TermList, shards: int) -> None:
        assert everything.seq_nos is not None
        self.shards: list[Docs] = []
        numbers = everything.docs.astype(np.int64) >> doc_bits(shards)
        for shard in range(shards):
            docs, seq_nos = everything.docs[numbers == shard], everything.seq_nos[numbers == shard]
            self.shards.append(cells := np.zeros(int(seq_nos.max(initial=0)) + 1, np.uint32))
            cells[seq_nos] = docs + 1
            if np.count_nonzero(cells) != len(docs):
                raise Unfetchable

    @property
    def size(self) -> int:
        return sum(shard.nbytes for shard in self.shards)


class PackedFetch:
    """Used like a `Fetch`, for a complete list. Of one that is far longer than expected, it learns only the length."""

    def __init__(self, leaf: Leaf, expected: int, longest: int, census: Census) -> None:
        self.leaf, self._census, self._longest = leaf, census, longest
        self.is_long = expected > _PAGE
        self._most = most_for(expected, len(census.shards))
        self.pending = list(range(len(census.shards)))
        self.seconds, self.total = 0.0, 0
        self._starts = [0] * len(census.shards)
        self._docs: list[Docs] = []
        self._scores: list[NDArray[np.float32]] = []

    def request(self, shard: int) -> bytes:
        query = query_for(self.leaf)
        if self.is_long:
            page = {"gte": self._starts[shard]} | ({} if self._is_last(shard) else {"lt": self._starts[shard] + _PAGE})
            query = {"bool": {"must": query, "filter": {"range": {"_seq_no": page}}}}
        return msgspec.json.encode({"query": query, "size": 0, "track_total_hits": True, "aggs": _packed(self._most)})

    def take(self, shard: int, response: Response) -> int:
        """Gives the number of hits that would have cost as much."""
        if not response.is_whole or response.hits.total is None or "postings" not in response.aggregations:
            raise Unfetchable
        packed = b"".join(map(b64decode, filter(None, response.aggregations["postings"].value)))
        postings, cells = np.frombuffer(packed, _POSTING), self._census.shards[shard]
        if postings["seq_no"].max(initial=0) >= len(cells) or not (docs := cells[postings["seq_no"]]).all():
            raise Unfetchable  # The shard has changed since the census.
        self._docs.append(docs - 1)
        self._scores.append(postings["score"])
        self.total += response.hits.total.value
        if self._is_last(shard):
            self.pending.remove(shard)
        self._starts[shard] += _PAGE
        return len(postings) // GAIN

    def result(self) -> TermList:
        docs = np.concatenate(self._docs)
        if len(docs) != self.total or self.total > self._longest:
            raise Unfetchable
        order = docs.argsort(kind="stable")
        return term_list(docs[order], None, np.concatenate(self._scores)[order], self.total)

    def _is_last(self, shard: int) -> bool:
        return not self.is_long or self._starts[shard] + _PAGE >= len(self._census.shards[shard])


def most_for(expected: int, shards: int) -> int:
    """How many postings one shard may send."""
    return min(max(2 * expected, _ANY_LIST) // shards + 100, 2 * _PAGE) if expected <= _PAGE else _PAGE


def probe() -> bytes:
    """A search that the engine answers only if it runs the script."""
    return msgspec.json.encode({"query": {"term": {"_seq_no": 0}}, "size": 0, "aggs": _packed(1)})


def _packed(most: int) -> object:
    return {"postings": {"scripted_metric": {**_SOURCES, "params": {"most": most}}}}
