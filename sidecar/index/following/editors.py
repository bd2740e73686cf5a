"""How the follower reaches the lists that it changes, wherever they are kept."""

from collections.abc import AsyncIterator, Sequence
from typing import Protocol

from msgspec import Struct

from sidecar.index.following.followed_lists import FollowedList, FollowedLists
from sidecar.index.list_store import ListStore
from sidecar.index.postings.lists import TermList
from sidecar.index.snapshots import Snapshot
from sidecar.query.plans import Leaf


class Scored(Struct, array_like=True, gc=False):
    """A complete list that a snapshot has fetched, and so has as scores."""

    leaf: Leaf
    total: int
    statistics: Sequence[tuple[int, int]] | None
    """The term's `doc_freq` and `ttf` on each shard, if they have been read."""


class Editor(Protocol):
    async def scored_lists(self, snapshot: Snapshot) -> list[Scored]: ...

    async def read_scored(self, snapshot: Snapshot, leaf: Leaf) -> TermList | None: ...

    def get(self, field: str, name: bytes) -> FollowedList | None:
        """It may lack its packed part."""

    def of_field(self, field: str) -> AsyncIterator[FollowedList]: ...

    async def read_packed(self, followed: FollowedList) -> bool:
        """Gives it its packed part. False if that is lost."""

    async def put(self, followed: FollowedList) -> None:
        """One that is new, or has been packed anew."""

    def note_change(self, followed: FollowedList) -> None: ...

    def drop(self, followed: FollowedList) -> None: ...

    async def drop_field(self, field: str) -> None: ...

    async def commit(self, snapshot: Snapshot) -> bool:
        """The changes are that snapshot's from now on. False if they are lost."""


class OwnLists:
    """The editor for lists that are only in this worker's memory. Changes take effect at once."""

    def __init__(self, lists: ListStore, followed: FollowedLists) -> None:
        self._lists, self._followed = lists, followed
        self._scored: dict[Leaf, TermList] = {}

    async def scored_lists(self, snapshot: Snapshot) -> list[Scored]:
        stored = [(each.leaf, each) for each in snapshot.fetched.values() if each.leaf and each.list.floor is None]
        self._scored = {leaf: each.list for leaf, each in stored}
        return [Scored(leaf, each.list.total, each.statistics) for leaf, each in stored]

    async def read_scored(self, snapshot: Snapshot, leaf: Leaf) -> TermList | None:
        return self._scored.get(leaf)

    def get(self, field: str, name: bytes) -> FollowedList | None:
        held = self._followed.by_field.get(field)
        return held.get(name) if held is not None else None

    def of_field(self, field: str) -> AsyncIterator[FollowedList]:
        return self._followed.in_memory(field)

    async def read_packed(self, followed: FollowedList) -> bool:
        return True

    async def put(self, followed: FollowedList) -> None:
        self._lists.put_followed(followed)

    def note_change(self, followed: FollowedList) -> None:
        pass

    def drop(self, followed: FollowedList) -> None:
        self._lists.drop(followed)

    async def drop_field(self, field: str) -> None:
        await self._lists.drop_field(self._followed, field)

    async def commit(self, snapshot: Snapshot) -> bool:
        return True
