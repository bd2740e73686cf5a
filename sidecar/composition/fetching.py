"""The requests that fetch a list, shard by shard and page by page, and how their answers become one."""

from collections.abc import Sequence

import msgspec
import numpy as np
from msgspec import Raw, Struct, field
from numpy.typing import NDArray

from sidecar.composition.lists import TermList, doc_bits, term_list
from sidecar.search.plans import Leaf

PAGE = 4000
# Asking for `_id` would cost ten times as much as all of this.
MSEARCH = "_msearch?max_concurrent_searches=1&filter_path=" + ",".join(
    f"responses.{path}"
    for path in "hits.hits.sort hits.total.value aggregations _shards.successful timed_out status".split()
)
_NOT_NUMBERS = b'{}[]":sort'
_LAST = 2**62


class _Total(Struct):
    value: int


class _Hits(Struct):
    total: _Total | None = None
    hits: Raw = Raw(b"")


class _Shards(Struct):
    successful: int = 0


class _Packed(Struct):
    value: list[str | None] = []


class Response(Struct):
    status: int
    timed_out: bool = True
    shards: _Shards = field(default_factory=_Shards, name="_shards")
    hits: _Hits = field(default_factory=_Hits)
    aggregations: dict[str, _Packed] = {}

    @property
    def is_whole(self) -> bool:
        return self.status == 200 and not self.timed_out and self.shards.successful == 1


class _Responses(Struct):
    responses: list[Response]


class Unfetchable(Exception):
    pass


def read_responses(body: bytes) -> list[Response]:
    return msgspec.json.decode(body, type=_Responses).responses


def query_for(leaf: Leaf) -> object:
    return Raw(leaf.clause) if leaf.scored else {"constant_score": {"filter": Raw(leaf.clause)}}


class Fetch:
    def __init__(self, leaf: Leaf, depth: int | None, shards: int, max_window: int) -> None:
        """With a `depth`, each shard's best so many. Without, the complete list."""
        self.leaf, self.depth = leaf, depth
        self.page = min(depth or PAGE, PAGE, max_window)
        self.is_long = self.page == PAGE
        self.pending = list(range(shards))
        self.seconds = 0.0
        self._rows: list[list[NDArray[np.float64]]] = [[] for _ in range(shards)]
        self._totals = [0] * shards
        self._floor: float | None = None

    @property
    def total(self) -> int:
        return sum(self._totals)

    def request(self, shard: int) -> bytes:
        body = {
            "query": query_for(self.leaf),
            "size": self.page,
            "stored_fields": "_none_",
            "sort": ["_score", "_doc", "_seq_no"] if self.depth else ["_doc", "_seq_no", "_score"],
            "track_total_hits": not self._rows[shard],
        }
        if self._rows[shard]:
            body["search_after"] = [int(self._rows[shard][-1][-1, 0]), _LAST, 0]
        return msgspec.json.encode(body)

    def take(self, shard: int, response: Response) -> int:
        """Gives the number of postings in it."""
        if not response.is_whole:
            raise Unfetchable
        text = bytes(response.hits.hits).translate(None, _NOT_NUMBERS)
        rows = (np.fromstring(text, sep=",") if text else np.empty(0)).reshape(-1, 3)
        if self.depth:
            rows = rows[:, [1, 2, 0]]
        if not self._rows[shard]:
            self._totals[shard] = response.hits.total.value if response.hits.total else -1
        self._rows[shard].append(rows)
        listed = sum(map(len, self._rows[shard]))
        if listed == self._totals[shard]:
            self.pending.remove(shard)
        elif len(rows) < self.page or listed > self._totals[shard]:
            raise Unfetchable  # The shard changed between two pages.
        elif self.depth:
            self._floor = max(self._floor or 0, float(np.float32(rows[-1, 2])))
            self.pending.remove(shard)
        return len(rows)

    def result(self) -> TermList:
        bits = doc_bits(len(self._rows))
        shards: Sequence[NDArray[np.float64]] = [np.concatenate(pages) for pages in self._rows]
        if any(rows[:, 0].max(initial=0) >= 1 << bits for rows in shards):
            raise Unfetchable
        docs = np.concatenate([rows[:, 0] + (shard << bits) for shard, rows in enumerate(shards)]).astype(np.uint32)
        rows = np.concatenate(shards)
        if self.depth:
            order = docs.argsort()
            docs, rows = docs[order], rows[order]
        return term_list(docs, rows[:, 1], rows[:, 2].astype(np.float32), self.total, self._floor)
