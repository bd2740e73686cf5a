"""Which lists to hold: follows each caller's searches and each change of the index, and orders what should pay."""

from collections.abc import Callable, Sequence
from itertools import islice

from cachetools import LRUCache

from sidecar.composition.demand import Wish
from sidecar.composition.lists import TermList
from sidecar.eviction import Store
from sidecar.eviction.history import Sketch
from sidecar.freshness.watch import Watch
from sidecar.pipeline.background import Background
from sidecar.pipeline.job import Job
from sidecar.pipeline.ledger import Account, Ledger
from sidecar.pipeline.ranking.copies import Copies
from sidecar.pipeline.ranking.filling import ADVANCE, Filler
from sidecar.pipeline.ranking.snapshots import Held, Snapshot, Stream, Want, name_of
from sidecar.search.plans import Leaf

_MAX_STREAMS, _MAX_VALUABLE, _REFILLS_A_SEARCH = 256, 500, 3
_GAIN_AFTER_ADVANCE, _GAIN_WHEN_FULL, _TAKES_ROOM = 1.5, 3, 1000
WISH_BYTES = 300
# Measured: what a composed search saves, and what a search without highlights takes, as shares of the ordinary one.
_SAVING, _PLAIN = {False: 0.75, True: 0.35}, {False: 1.0, True: 0.42}
# So that the commonest terms still get lists, and the saving goes on being measured.
_LEAST_SAVING = 0.05
# Following a search, and keeping its documents, takes the sidecar at least this share of the engine's time over it.
_FOLLOWING, _WORST_LOSS = 0.03, 5.0
# However long composition has backed off for writes, it goes on once there were none for so many seconds.
_STILL_AGAIN = 30


_StreamKey = tuple[bytes, Watch, tuple[str, ...] | None]


class Stock:
    def __init__(
        self,
        store: Store[bytes, Held],
        wishes_memory: int,
        directories_memory: int,
        background: Background,
        ledger: Ledger,
        note_length: Callable[[str, int], None],
    ) -> None:
        self.store, self.ledger, self._note_length = store, ledger, note_length
        self.wishes: LRUCache[bytes, tuple[Wish, int]] = LRUCache(wishes_memory, lambda kept: kept[1])
        self.filler = Filler(store, directories_memory, background, self._on_list, ledger)
        self.term_sets_seen = Sketch(min(wishes_memory // 50, 1 << 18))
        self._streams: LRUCache[_StreamKey, Stream] = LRUCache(_MAX_STREAMS)
        self.restored: dict[_StreamKey, Snapshot] = {}
        """From an earlier process. Each waits for its caller, whose credentials were not kept."""
        self._copies = Copies(background)

    def resting(self, job: Job) -> Account | None:
        """Set while the target changes so often that its searches are not even followed."""
        account = self.ledger.account("composition", "following", job.target)
        return None if account.is_open or job.lookup.at - job.lookup.watch.changed_at >= _STILL_AGAIN else account

    def stream_for(self, job: Job) -> Stream | None:
        """None while it is unknown which shard copies this search would go to."""
        token, watch, nodes = job.token, job.lookup.watch, None
        if not token.has_single_copies and (nodes := self._copies.nodes_for(job)) is None:
            return None
        stream = self._streams.get(key := (job.asker.scope, watch, nodes))
        if stream is None:
            if len(self._streams) == _MAX_STREAMS:
                self._streams.popitem()[1].snapshot.end()
            account = self.ledger.account("composition", "lists", job.target)
            snapshot = self.restored.pop(key, None) or Snapshot(token, nodes)
            stream = self._streams[key] = Stream(job.asker, watch, snapshot, account, job.lookup.at)
        if stream.snapshot.token is not token and token is watch.token:
            self._turn_over(stream, Snapshot(token, nodes), job)
        stream.usual = job.kind.work
        return stream

    def snapshots(self) -> list[tuple[bytes, Watch, Snapshot]]:
        current = {key: stream.snapshot for key, stream in list(self._streams.items())}
        return [(scope, watch, snapshot) for (scope, watch, _), snapshot in (self.restored | current).items()]

    def wish(self, stream: Stream, leaf: Leaf) -> Wish:
        key = stream.key + name_of(leaf)
        try:
            return self.wishes[key][0]
        except KeyError:
            wish, size = Wish(era=0), WISH_BYTES + len(key)
            if size <= self.wishes.maxsize:
                self.wishes[key] = wish, size
            return wish

    def note_search(self, job: Job, stream: Stream, leaves: Sequence[Leaf], lists: Sequence[TermList | None]) -> None:
        stream.demand.note_search(had_all_lists=all(each is not None and each.floor is None for each in lists))
        stream.snapshot.ordinary += job.kind.work
        self.note_uses(job, stream, [leaf for leaf in leaves if leaf.is_analysed])
        if stream.demand.age < stream.demand.searches:  # The index has changed.
            for leaf in list(islice(stream.valuable, _REFILLS_A_SEARCH)):
                stream.valuable[leaf] = stream.valuable.pop(leaf)
                self._weigh(job, stream, leaf, self.wish(stream, leaf))

    def note_uses(self, job: Job, stream: Stream, leaves: Sequence[Leaf]) -> None:
        for leaf in leaves:
            wish = self.wish(stream, leaf)
            stream.demand.note_use(wish)
            self._weigh(job, stream, leaf, wish)

    def _weigh(self, job: Job, stream: Stream, leaf: Leaf, wish: Wish) -> None:
        held = self.store.peek(stream.snapshot.key(leaf))
        if (held is not None and held.list.floor is None) or not stream.account.is_open:
            return
        now, max_stale, demand = job.lookup.at, stream.watch.rules.max_stale, stream.demand
        if stream.former and now - stream.former.token.confirmed_at < max_stale / 2:
            return  # The former snapshot serves, and the next write would end this one.
        rate, highlights = demand.searches / max(now - stream.began_at, 1), job.parts.highlight is not None
        uses = demand.expected_uses(wish, rate * max_stale / 2, rate * job.lookup.max_age)
        (schema,) = stream.snapshot.token.schemas.values()
        if held is not None and len(held.list.docs) >= schema.max_window and (wish.total or 0) > self.filler.longest:
            return  # No deeper list can be had.
        choice = demand.choose(
            wish,
            len(held.list.docs) if held else None,
            uses,
            saving=stream.usual * _saving(job),
            plain=stream.usual * _PLAIN[highlights],
            shards=schema.shards,
            longest=self.filler.longest,
            packs=stream.snapshot.census is not None,
        )
        # A filter is of use only when complete. Its first fetch is to learn its length.
        if choice and (leaf.scored or choice[0] is None or wish.total is None):
            depth, gain = choice
            length = int(demand.usual_length) if wish.total is None else wish.total
            postings = length if depth is None else min(length, depth * schema.shards)
            if gain > self._least_gain(stream, postings):
                self.filler.want(stream, Want(leaf, depth, postings, gain))

    def _least_gain(self, stream: Stream, postings: int) -> float:
        """In a store that this snapshot has filled, a long list also costs those that it pushes out."""
        if stream.snapshot.fetched_bytes > self.store.maxsize and postings > _TAKES_ROOM:
            return _GAIN_WHEN_FULL
        return _GAIN_AFTER_ADVANCE if stream.snapshot.invested > ADVANCE * stream.usual else 1

    def _on_list(self, stream: Stream, leaf: Leaf, total: int) -> None:
        wish = self.wish(stream, leaf)
        if wish.total is None:
            stream.demand.note_new_list(total)
        wish.total = total
        if leaf.term:
            self._note_length(leaf.term[1], total)
        if wish.count > 2 and leaf.term and len(stream.valuable) < _MAX_VALUABLE:
            stream.valuable[leaf] = None

    def _turn_over(self, stream: Stream, new: Snapshot, job: Job) -> None:
        old, former, max_stale = stream.snapshot, stream.former, stream.watch.rules.max_stale
        stream.snapshot = new
        stream.wanted.clear()
        stream.demand.note_change()
        ended: Snapshot | None = old
        if max_stale and old.lists:
            aging = former is None or job.lookup.at - former.token.confirmed_at > max_stale / 2
            if (
                former is None
                or old.lists > former.lists / (2 if aging else 1)
                or job.lookup.at - former.token.confirmed_at > max_stale
            ):
                stream.former, ended = old, former
        if ended is not None:
            ended.end()
            if stream.usual:
                gain = -(_FOLLOWING * ended.ordinary + ended.debt) / stream.usual
                account = self.ledger.account("composition", "following", job.target)
                account.judge(max(gain, -_WORST_LOSS), "the index changes before its lists have paid")


def _saving(job: Job) -> float:
    """Without highlights, a composed search will come to save what is assumed, once its documents are stored."""
    highlights, measured = job.parts.highlight is not None, job.kind.composed_saving
    if not highlights or measured is None:
        return _SAVING[highlights]
    return min(max(measured, _LEAST_SAVING), _SAVING[False])
