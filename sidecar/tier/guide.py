"""What it takes to use a tier: how to rank like the main index, and when to expect what recall. No I/O."""

import math
from bisect import bisect_right
from collections.abc import Iterable, Mapping, Sequence

import numpy as np
from msgspec import Raw, Struct

from sidecar.query.parts import digest
from sidecar.query.plans import Best, Node, Plan, Product
from sidecar.query.strict_json import Json, decode_object

FORMAT_VERSION = 2
"""A tier of format 1 holds only what its target's filter let through, and is searched without that filter."""
_BINS = (0.0, 0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 0.99)
_FEWEST_SAMPLES = 20


class Guide(Struct, frozen=True):
    """Stored as JSON. Each table is two little-endian arrays: ascending 64-bit hashes, and float32 values."""

    version: int
    terms: bytes
    boosts: bytes
    """For each term, what makes its score in the tier that of the main index."""
    shares: bytes
    """And the share of the documents with it that the tier has."""
    queries: bytes
    recalls: bytes
    """For each query that the build saw."""
    calibration: list[float] = []
    """For other queries, by the share of their rarest term: a lower bound on the mean recall of held-out ones."""

    def boost(self, field: str, term: str) -> float:
        return _look_up(self.terms, self.boosts, key_of([field, term])) or 1.0

    def expected_recall(self, query: Json, terms: Iterable[tuple[str, str]] | None) -> float:
        if (known := _look_up(self.queries, self.recalls, key_of(query))) is not None:
            return known
        return self.calibration[self.bin_of(terms)] if terms is not None and self.calibration else 0.0

    def best_recall(self, query: Json) -> float:
        """The most that may be expected, whatever its terms are."""
        known = _look_up(self.queries, self.recalls, key_of(query))
        return max(self.calibration, default=0.0) if known is None else known

    def bin_of(self, terms: Iterable[tuple[str, str]]) -> int:
        """The rarest term decides a ranking, and is the one that the tier has the largest share of, if it has it."""
        best: dict[str, float] = {}
        for field, term in terms:
            best[term] = max(best.get(term, 0.0), _look_up(self.terms, self.shares, key_of([field, term])) or 0.0)
        return bisect_right(_BINS, max(best.values()) if best and all(best.values()) else 0.0) - 1


def key_of(value: object) -> int:
    return int.from_bytes(digest(value)[:8], "little")


def guide_from(terms: Mapping[int, tuple[float, float]], recalls: Mapping[int, float]) -> Guide:
    term_keys, query_keys = sorted(terms), sorted(recalls)
    boosts, shares = (np.array([terms[key][column] for key in term_keys], "<f4").tobytes() for column in (0, 1))
    known = np.array([recalls[key] for key in query_keys], "<f4").tobytes()
    return Guide(
        FORMAT_VERSION,
        np.array(term_keys, "<u8").tobytes(),
        boosts,
        shares,
        np.array(query_keys, "<u8").tobytes(),
        known,
    )


def calibration_from(samples: Sequence[tuple[int, float]]) -> list[float]:
    """From the bin and the recall of each held-out query."""
    bounds = []
    for number in range(len(_BINS)):
        recalls = np.array([recall for its_bin, recall in samples if its_bin == number])
        enough = len(recalls) >= _FEWEST_SAMPLES
        bounds.append(float(recalls.mean() - 2 * recalls.std() / math.sqrt(len(recalls))) if enough else 0.0)
    return bounds


def idf(documents: int, having: int) -> float:
    return math.log(1 + (documents - having + 0.5) / (having + 0.5))


def matching_similarity(k1: float, b: float, main_length: float, tier_length: float) -> tuple[float, float]:
    """The tier's k1 and b, such that k1(1 - b) and k1·b / (mean length) are the main index's."""
    fixed, by_length = k1 * (1 - b), k1 * b * tier_length / main_length
    return fixed + by_length, by_length / (fixed + by_length or 1)


def query_for(plan: Plan, guide: Guide) -> Json:
    """The plan of a plain shape as a query, each term with its boost."""

    def written(node: Node) -> Json:
        if isinstance(node, Best):
            return {"dis_max": {"queries": list(map(written, node.children)), "tie_breaker": _number(node.tie_breaker)}}
        assert not isinstance(node, Product)
        if not isinstance(node, int):
            parts = {"must": node.must, "should": node.should, "filter": node.filters, "must_not": node.excluded}
            clauses: dict[str, Json] = {name: list(map(written, part)) for name, part in parts.items() if part}
            return {"bool": clauses | ({"minimum_should_match": node.minimum} if node.minimum else {})}
        leaf = plan.leaves[node]
        if leaf.term is None:
            return decode_object(leaf.clause)
        return {"term": {leaf.term[0]: {"value": leaf.term[1], "boost": _number(leaf.boost * guide.boost(*leaf.term))}}}

    return written(plan.root)


def _number(value: float) -> Raw:
    return Raw(repr(value).encode())


def _look_up(keys: bytes, values: bytes, key: int) -> float | None:
    table = np.frombuffer(keys, "<u8")
    at = int(table.searchsorted(np.uint64(key)))
    return float(np.frombuffer(values, "<f4")[at]) if at < len(table) and table[at] == key else None
