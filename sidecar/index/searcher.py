"""One index as one caller sees it at one version. It is all that a search reads."""

from collections.abc import Iterable, Mapping, Sequence

from msgspec import Struct

from sidecar.index.columns.column import Column
from sidecar.index.documents.loads import Load
from sidecar.index.list_store import ListStore
from sidecar.index.postings.lists import TermList
from sidecar.index.snapshots import Snapshot
from sidecar.query.plans import Leaf
from sidecar.query.ranking import Hit, Shown


class Searcher(Struct, frozen=True):
    snapshot: Snapshot
    store: ListStore
    columns: Mapping[str, Column]
    documents: Load | None
    is_stale: bool
    """Whether the index has changed since, and `max_stale` allows that."""

    @property
    def proved_at(self) -> float:
        """When the caller's rights were last shown to be those of its lists and its columns."""
        return min([self.snapshot.proved_at, *[column.fetched_at for column in self.columns.values()]])

    def lists_of(self, leaves: Iterable[Leaf]) -> dict[Leaf, TermList]:
        """Those that are held."""
        return self.store.get_all(self.snapshot, leaves)

    def documents_of(self, hits: Sequence[Hit], room: int) -> list[Shown] | None:
        """None unless all can be had at once, in so many bytes."""
        if not hits:
            return []
        return self.documents.show_at_once(hits, room) if self.documents else None
