"""Asks the source for each observed query's best documents, and chooses among them. It changes nothing."""

import re
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import TypeVar

import numpy as np
from msgspec import Raw
from opensearchpy import OpenSearch

from sidecar.errors import UserError
from sidecar.freshness.tokens import Narrowing
from sidecar.query.strict_json import Json, decode_object, encode
from sidecar.query.words import words_of
from sidecar.tier import covering
from sidecar.tier.covering import CANDIDATES, Observed

T = TypeVar("T")
Progress = Callable[[str, int, int], None]
"""A step's name, how much of it is done, and how much there is."""
Address = tuple[str, str | None]
"""A document's id and routing."""

# A copy has the ids and routings of its documents, but an index's name and sequence numbers of its own.
_names_engines_field = re.compile(rb'"_(?!(id|routing|name)")').search
_BATCH = 50
# Of the queries that were seen once, one in so many stands for those never seen, up to so many.
_HELD_OUT_EVERY, _MOST_HELD_OUT = 20, 1000


def progress_in_words(step: str, done: int, total: int) -> str:
    return f"{step}: {done:,} of {total:,}"


def filter_for(narrowing: Narrowing) -> bytes | None:
    """Passes no document that the alias would not. None if a copy on one shard cannot tell those."""
    if _names_engines_field(narrowing.filter):
        return None
    if narrowing.routing is None:
        return narrowing.filter
    routed = {"terms": {"_routing": sorted(narrowing.routing)}}
    return encode({"bool": {"filter": [Raw(narrowing.filter), routed]}}) if narrowing.filter else None


def within(query: Json, alias_filter: bytes) -> Json:
    """The query that finds in an index what this one finds through an alias."""
    return {"bool": {"must": query, "filter": Raw(alias_filter)}} if alias_filter else query


class Pace:
    """Reports progress, and rests after each batch so that a build takes only its share of the time."""

    def __init__(self, share: float, progress: Progress) -> None:
        self._share, self._progress = share, progress

    def batches(self, step: str, items: Iterable[T], total: int, size: int) -> Iterator[list[T]]:
        items, done = iter(items), 0
        while batch := list(islice(items, size)):
            self._progress(step, done, total)
            began = time.monotonic()
            yield batch
            done += len(batch)
            time.sleep(min((time.monotonic() - began) * (1 / self._share - 1), 30))
        self._progress(step, total, total)


@dataclass
class TierPlan:
    queries: list[bytes]
    observed: Observed
    addresses: list[Address]
    held_out: list[int]
    chosen: list[int]
    source_documents: int

    @property
    def recalls(self) -> covering.Weights:
        return covering.recalls(self.observed.results, self.chosen)


def observe(source: OpenSearch, target: str, counts: Mapping[bytes, int], pace: Pace) -> tuple[Observed, list[Address]]:
    numbers: dict[Address, int] = {}
    results = np.full((len(counts), CANDIDATES), -1, np.int32)
    asked = {"size": CANDIDATES, "_source": False, "track_total_hits": False}
    for batch in pace.batches("Asking for the queries' best documents", enumerate(counts), len(counts), _BATCH):
        body = b"".join(b"{}\n%s\n" % encode({"query": Raw(query), **asked}) for _, query in batch)
        shown = "responses.status,responses.error.type,responses.hits.hits._id,responses.hits.hits._routing"
        answer = source.msearch(body=body, index=target, max_concurrent_searches=1, filter_path=shown)
        for (row, _), response in zip(batch, answer["responses"], strict=True):
            if response["status"] not in (200, 400):  # A query that the engine refuses simply has no results.
                raise UserError(f"{target} answered a search with {response['status']}: {response['error']['type']}.")
            for rank, hit in enumerate(response.get("hits", {}).get("hits", ())):
                results[row, rank] = numbers.setdefault((hit["_id"], hit.get("_routing")), len(numbers))
    words = [frozenset(words_of(decode_object(query))) for query in counts]
    return Observed(np.array(list(counts.values()), np.float64), words, results), list(numbers)


def held_out_of(counts: Sequence[float]) -> list[int]:
    return [number for number, count in enumerate(counts) if count == 1][_HELD_OUT_EVERY - 1 :: _HELD_OUT_EVERY][
        :_MOST_HELD_OUT
    ]


def without(observed: Observed, held_out: list[int]) -> Observed:
    results = observed.results.copy()
    results[held_out] = -1
    return observed._replace(results=results)


def plan_tier(
    source: OpenSearch, target: str, counts: Mapping[bytes, int], share: float, method: str, pace: Pace
) -> TierPlan:
    total = source.count(index=target)["count"]
    observed, addresses = observe(source, target, counts, pace)
    held_out = held_out_of(observed.counts.tolist())
    chosen = covering.METHODS[method](without(observed, held_out), max(round(share * total), 1))
    if not chosen:
        raise UserError(f"None of the {len(counts):,} queries finds a document in {target}. Is the field right?")
    return TierPlan(list(counts), observed, addresses, held_out, chosen, total)
