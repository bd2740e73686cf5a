"""When a snapshot is caught up with its index, or renewed for its caller. Until then, the engine answers.

Both make a new snapshot from the old one. To renew, the caller's own credentials also list all the documents that
they see, and show that the same fields have postings and that the same scores are added.
"""

import asyncio
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import partial

from sidecar.cluster.background import Background, Urgent
from sidecar.controls import costs
from sidecar.controls.admission import is_paid, price_of
from sidecar.controls.attempts import Attempt
from sidecar.index.directory import Unfetchable
from sidecar.index.following.changes import ChangeReader
from sidecar.index.following.document_changes import MAX_NEW
from sidecar.index.following.editors import Editor
from sidecar.index.following.proofs import Proofs
from sidecar.index.following.update import Update
from sidecar.index.list_fetcher import ListFetcher
from sidecar.index.list_store import ListStore
from sidecar.index.postings.lists import TermList
from sidecar.index.scheduling import Scheduler
from sidecar.index.shard_reader import Feature, ShardReader
from sidecar.index.shared.snapshots import SharedSnapshots
from sidecar.index.snapshots import Snapshot
from sidecar.query.clause_reader import survives_writes
from sidecar.query.plans import Leaf
from sidecar.telemetry.metrics import Metrics

# A write costs about as much to follow as a list to fetch. With more writes than lists, and than this, it starts anew.
_ALWAYS_FOLLOWED = 1000
_MAX_FAILURES = 8


class Follower:
    def __init__(
        self,
        lists: ListStore,
        shared: SharedSnapshots,
        fetcher: ListFetcher,
        reader: ShardReader,
        scheduler: Scheduler,
        proofs: Proofs,
        background: Background,
        metrics: Metrics,
        clock: Callable[[], float],
    ) -> None:
        self._lists, self._fetcher, self._reader, self._scheduler = lists, fetcher, reader, scheduler
        self._proofs, self._background, self._clock = proofs, background, clock
        self._shared, self.workers = shared, shared.workers
        self._results = {
            each: metrics.catch_ups.labels(each) for each in ("followed", "renewed", "overtaken", "dropped")
        }

    def obstacle(self, snapshot: Snapshot, fields: Iterable[str]) -> str:
        """Why the lists of all these fields die at a write. Empty if some are followed."""
        if not snapshot.watch.rules.follow:
            return "`composition.follow` is off"
        if self._background.share <= 0:
            return "`background.share` is 0"
        if snapshot.why_unfollowable:
            return snapshot.why_unfollowable
        for feature in (Feature.SEGMENTS, Feature.TERM_VECTORS):
            if not self._reader.allows(snapshot, feature):
                return f"the engine {feature.value}"
        obstacles = {field: snapshot.schema.term_sources[field].obstacle for field in sorted(fields)}
        return "; ".join(f"{field} {why}" for field, why in obstacles.items()) if all(obstacles.values()) else ""

    def obstacles(
        self, snapshot: Snapshot, fields: Iterable[str], lists: Iterable[tuple[Leaf, TermList | None]]
    ) -> list[str]:
        """For one search, with those of its lists that the snapshot has fetched."""
        if obstacle := self.obstacle(snapshot, fields):
            return [obstacle]
        if snapshot.is_ready and not snapshot.is_followable and snapshot.demand.has_seen_writes:
            return ["the order of all documents cannot be read, or does not fit into `composition.memory`"]
        sources, found = snapshot.schema.term_sources, snapshot.followed.common.obstacles
        obstacles = [f"{name} {why}" for name in sorted(fields) if (why := sources[name].obstacle or found.get(name))]
        for leaf, listed in lists:
            if listed is not None and listed.floor is not None:
                obstacles.append(f"{leaf.clause.decode()} is too long to hold whole")
            elif not leaf.term and not survives_writes(leaf):
                obstacles.append(f"{leaf.clause.decode()} may depend on other documents")
        return obstacles

    async def caught_up(self, attempt: Attempt, snapshot: Snapshot) -> Snapshot:
        """For one that is outdated, or due for renewal. Gives its successor, if that is quicker than the engine."""
        lookup, followed = attempt.lookup, snapshot.followed
        self.join_if_behind(snapshot)
        if not snapshot.is_busy:
            self._start_if_due(attempt, snapshot)
        now, patience = self._clock(), attempt.baseline.cost.latency / 2
        if followed.catching_up and not snapshot.may_serve(now, lookup.since) and 0 < followed.due_at - now < patience:
            await asyncio.wait([followed.catching_up], timeout=2 * patience)
            attempt.note_wait(self._clock() - now, 0, requests=0)
            return self._lists.snapshots.get(snapshot.key_in_store, snapshot)
        return snapshot

    def join_if_behind(self, snapshot: Snapshot) -> None:
        """Another worker, or an earlier process, may have done the work."""
        self._shared.join_if_behind(snapshot, partial(self._scheduler.later, leaves=()))

    def _start_if_due(self, attempt: Attempt, snapshot: Snapshot) -> None:
        lookup, token = attempt.lookup, snapshot.watch.token
        renews = lookup.is_due_for_renewal(snapshot.proved_at)
        if not snapshot.may_catch_up or token is None or (snapshot.is_current(lookup.at) and not renews):
            return None
        writes = abs(token.writes - snapshot.writes)
        held = len(snapshot.followed) + len(snapshot.fetched) * self.workers
        is_hopeless = writes > min(max(held, _ALWAYS_FOLLOWED), MAX_NEW) or snapshot.followed.failures >= _MAX_FAILURES
        if is_hopeless or self.obstacle(snapshot, {*attempt.planner.text_fields, *snapshot.followed.fields}):
            return self._give_up(snapshot)
        cost = costs.of_following(writes) + (costs.of_listing(token.documents) if renews else 0)
        if is_paid(snapshot.demand.seconds, cost, snapshot.watch) and self._background.is_calm:
            work = partial(self._catch_up_alone, snapshot, cost, renews=renews)
            snapshot.is_catching_up = self._background.start((self, snapshot), work)
        return None

    def _give_up(self, snapshot: Snapshot) -> None:
        """It may still serve for what is left of `max_age` or `max_stale`."""
        snapshot.is_followable = False
        self._shared.abandon(snapshot)
        self._results["dropped"].inc()

    async def _catch_up_alone(self, old: Snapshot, cost: float, *, renews: bool) -> None:
        with self._shared.editing(old) as editor:
            old.is_catching_up = editor is not None
            if editor is not None:
                await self._catch_up(old, editor, cost, renews=renews)

    async def _catch_up(self, old: Snapshot, editor: Editor, cost: float, *, renews: bool) -> None:
        followed, began, engine, new = old.followed, self._clock(), Urgent(self._background), None
        followed.catching_up, followed.due_at = asyncio.current_task(), began + followed.usual_seconds
        followed.failures += 1
        try:
            if old.watch.token is not None and old.may_catch_up:
                new = old.successor(old.watch.token, began, renews=renews)
                with old.payoff, suppress(Unfetchable), self._reader.noting_refused_vectors(old):
                    await self._succeed(old, new, editor, engine, renews=renews)
        finally:
            old.is_catching_up, followed.catching_up = False, None
            old.payoff.invest(engine.seconds)
            if old.is_dead:
                self._lists.end(old)
            if new is not None and new.is_ready:
                followed.note_caught_up(self._clock() - began)
                self._results["renewed" if renews and new.token is old.token else "followed"].inc()
            elif new is not None:
                if old.is_dead:
                    self._shared.abandon(old)
                new.is_catching_up = False
                self._lists.end(new, with_followed=old.is_dead)
                self._results["overtaken"].inc()
            if renews or followed.failures > 0:
                old.demand.seconds -= price_of(cost, old.watch)

    async def _succeed(self, old: Snapshot, new: Snapshot, editor: Editor, engine: Urgent, *, renews: bool) -> None:
        reader = self._reader
        if (segments := await reader.segments(new)) is None:
            return None
        await reader.pin(new, engine, confirms=False)
        if renews:
            new.has_added_scores = await self._fetcher.finds_added_scores(new, engine)
            if new.has_added_scores != bool(old.has_added_scores):
                return self._lists.end(old)
        # After a restart or a move, a segment's name may stand for other documents.
        before = old.segments if old.state == new.state else None
        reading = ChangeReader(self._fetcher, reader, editor, engine, old, new)
        changes = await reading.read(before, segments, renews=renews)
        after, is_confirmed = await asyncio.gather(
            reader.segments(new), reader.confirm(new, new.began_at, at_once=True)
        )
        if after != segments or not is_confirmed or not old.may_catch_up or old.proved_at < old.watch.purged_at:
            return None
        new.segments, held = segments, len(old.followed) + max(len(old.fetched), len(changes.fetched))
        self._lists.hand_over(old, new)
        await Update(self._lists, editor, self._fetcher, engine, self._clock).apply(old, new, changes)
        if renews:
            new.followed.common.renewals += 1
            new.followed.common.has_suspended = new.caller.authenticated
        if not await editor.commit(new):
            return None
        self._lists.make_ready(new)
        if len(new.followed) < held / 2:
            new.payoff.write_off()
        if new.is_ready:
            self._proofs.complete(new)
            self._scheduler.resume(new)
        return None
