"""The kernels for ranking, which a thread compiles. Until then, the engine answers."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from sidecar.execute.outcome import Outcome
from sidecar.index.columns.column import AggregationContext
from sidecar.index.following.slots import Slots
from sidecar.index.layout import Layout, Positions
from sidecar.index.postings.lists import TermList
from sidecar.query.facets import Facet
from sidecar.query.plans import Node
from sidecar.query.strict_json import Json


class Loaded(NamedTuple):
    rank: Callable[[Node, Sequence[TermList], int, float, int, Slots], Outcome | None]
    matches: Callable[[Node, Sequence[TermList], Layout], Positions]
    aggregate: Callable[[Sequence[Facet], Positions, AggregationContext], dict[str, Json]]


def load() -> Loaded:
    from sidecar.execute import aggregating
    from sidecar.execute.kernels import ranking

    ranking.compile_all()
    return Loaded(ranking.rank, ranking.matches, aggregating.aggregate)
