"""One search leaves an entry in the slow logs for each shard and phase, and one for the request. This joins them."""

from collections import deque
from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from sidecar.replay.logged import Logged, Note, SlowPart, search_of

# Entries this close together may be of one search.
_ONE_SEARCH_SECONDS = 5
# The same for entries of different indices, if the log does not say how many shards the search had.
_AT_ONCE_SECONDS = 1
_MAX_OPEN = 1000
_MAX_ALIKE = 16
_NO_INDEX = "the log names no index. Without --index, such searches go to all indices."


class _Search:
    def __init__(self, entry: Logged, body: bytes) -> None:
        self._entry, self.body, self.logged_at = entry, body, entry.time or 0
        self._shards: dict[tuple[str, str], set[bool]] = {}
        """The phases that each has logged."""
        self._has_ended = False
        self.seconds: float | None = None
        """What its shards took together, or else its request."""

    def add_time(self, part: SlowPart, seconds: float | None) -> None:
        if seconds is not None and (part.shard is not None or self.seconds is None):
            self.seconds = (self.seconds or 0) + seconds

    def take(self, part: SlowPart, time: float) -> bool:
        """If it may be of this search."""
        gap = abs(time - self.logged_at)
        if self._has_ended or gap > _ONE_SEARCH_SECONDS:
            return False
        if part.shard is None:  # OpenSearch writes both logs to one file, and a request's entry follows its shards'.
            self._has_ended = True
            return True
        if part.is_fetch in self._shards.get((part.index, part.shard), ()):
            return False
        if self._shards and all(index != part.index for index, _ in self._shards):
            has_room = len(self._shards) < part.total_shards if part.total_shards else gap <= _AT_ONCE_SECONDS
            if not has_room:
                return False
        self._shards.setdefault((part.index, part.shard), set()).add(part.is_fetch)
        self.logged_at = time
        return True

    def whole(self) -> Logged:
        indices = ",".join(sorted({index for index, _ in self._shards}))
        return replace(
            self._entry,
            part=None,
            engine_seconds=self.seconds,
            request=search_of(indices, self.body) if indices else self._entry.request,
        )


def whole_searches(entries: Iterable[Logged], note: Note) -> Iterator[Logged]:
    """Each search once, in the order of their first entries. Entries of other logs pass as they are."""
    waiting, by_body = deque[_Search](), dict[bytes, deque[_Search]]()

    def close_oldest() -> Logged:
        search = waiting.popleft()
        if (alike := by_body[search.body])[0] is search:
            alike.popleft()
        if not alike:
            del by_body[search.body]
        return search.whole()

    for entry in entries:
        if entry.part is None or entry.request is None:
            yield entry
            continue
        body, time = entry.request.body, entry.time or 0
        while waiting and (len(waiting) > _MAX_OPEN or time - waiting[0].logged_at > 2 * _ONE_SEARCH_SECONDS):
            yield close_oldest()
        search = next((each for each in by_body.get(body, ()) if each.take(entry.part, time)), None)
        if search is None:
            if not entry.part.index:
                note(f"line {entry.part.line}: {_NO_INDEX}")
            waiting.append(search := _Search(entry, body))
            search.take(entry.part, time)
            by_body.setdefault(body, deque(maxlen=_MAX_ALIKE)).append(search)
        search.add_time(entry.part, entry.engine_seconds)
    while waiting:
        yield close_oldest()
