"""Counts the traffic's queries, loads the live tiers, and has them rebuilt in a process of their own."""

import asyncio
import logging
import multiprocessing
import time
from collections import Counter
from collections.abc import Mapping
from ctypes import Array, c_char
from typing import Any, NamedTuple

import msgspec

from sidecar.cluster.client import Control
from sidecar.config.settings import Settings
from sidecar.errors import UserError
from sidecar.freshness.tokens import Unreadable
from sidecar.query.strict_json import encode
from sidecar.query.templates import Search
from sidecar.telemetry.logs import set_up_logging
from sidecar.telemetry.metrics import Metrics
from sidecar.tier.building import build_tier
from sidecar.tier.catalog import STATE_INDEX, Busy, Label, alias_of, label_in
from sidecar.tier.guide import Guide
from sidecar.tier.planning import progress_in_words, within

log = logging.getLogger(__name__)

_MAX_TARGETS, _MAX_QUERY, _COUNTED_BYTES = 8, 2000, 24 << 20
_QUERY_OVERHEAD = 130
# A builder's exit codes.
_FAILED, _TARGET_IS_GONE = 1, 3
_STEP_BYTES = 200
_LOOK_EVERY, _RETRY_BUILD_AFTER = 5.0, 600.0


class Live(NamedTuple):
    name: str
    label: Label
    guide: Guide


class _Stored(msgspec.Struct):
    guide: Guide = msgspec.field(name="_source")


def query_to_count(search: Search, alias_filter: bytes) -> bytes:
    """Empty unless it is a text search, of a usual length, that a tier could answer."""
    query = encode(within(parts.query, alias_filter)) if search.words and (parts := search.parts()) else b""
    return query if len(query) <= _MAX_QUERY else b""


class QueryCounts:
    """Bounded: past its size, each new query pushes out the oldest, unless that was seen again since its last turn."""

    def __init__(self) -> None:
        self.counts: Counter[bytes] = Counter()
        self._bytes = 0
        self.began_at, self.added_at = time.time(), 0.0

    def add(self, query: bytes, times: int = 1) -> None:
        self._bytes += 0 if query in self.counts else _QUERY_OVERHEAD + len(query)
        self.counts[query] += times
        self.added_at = time.time()
        for _ in range(8):
            if self._bytes <= _COUNTED_BYTES:
                break
            oldest = next(iter(self.counts))
            if (count := self.counts.pop(oldest)) > 1:
                self.counts[oldest] = count // 2
            else:
                self._bytes -= _QUERY_OVERHEAD + len(oldest)


class Keeper:
    def __init__(self, settings: Settings, control: Control, metrics: Metrics) -> None:
        self.settings, self.control, self._metrics = settings, control, metrics
        self.counts: dict[str, QueryCounts] = {}
        self.live: dict[str, Live] = {}
        self._sources: dict[str, str] = {}
        """The uuid of the index behind each target that is counted."""
        self._context = multiprocessing.get_context("spawn")
        self._step, self._built = self._context.RawArray(c_char, _STEP_BYTES), ""
        self._tried_at: dict[str, float] = {}
        self._new_target = asyncio.Event()
        self._building: asyncio.Task[None] | None = None
        metrics.tier_documents.set_function(lambda: sum(each.label.documents for each in self.live.values()))
        metrics.tier_age.set_function(
            lambda: max((time.time() - each.label.built_at for each in self.live.values()), default=0)
        )

    def count(self, query: bytes, target: str, uuid: str) -> None:
        """All names of one index share a tier. It is named after the first, and follows that one to a new index."""
        if target not in self.counts:
            target = next((name for name, source in self._sources.items() if source == uuid), target)
        if (counts := self.counts_for(target)) is not None:
            self._sources[target] = uuid
            counts.add(query)

    def live_for(self, uuid: str) -> Live | None:
        """The newest that may serve that index under any of its names."""
        own = (each for each in self.live.values() if each.label.source_uuid == uuid and each.label.is_unfiltered)
        return max(own, key=lambda each: each.label.built_at, default=None)

    def builds(self) -> list[tuple[str, str]]:
        """The target that this process is building a tier for, and how far that is."""
        is_building = self._building is not None and not self._building.done()
        return [(self._built, self._step.value.decode(errors="replace") or "Starting")] * is_building

    def counts_for(self, target: str) -> QueryCounts | None:
        if target not in self.counts and len(self.counts) == _MAX_TARGETS:
            idlest = min(self.counts, key=lambda each: self.counts[each].added_at)
            if time.time() - self.counts[idlest].added_at > self.settings.tier.rebuild_every:
                del self.counts[idlest]
                for by_target in (self._tried_at, self.live, self._sources):
                    by_target.pop(idlest, None)
        if target not in self.counts and len(self.counts) < _MAX_TARGETS:
            self.counts[target] = QueryCounts()
            self.look_again()
        return self.counts.get(target)

    def look_again(self) -> None:
        self._new_target.set()

    async def run(self) -> None:
        try:
            await self._find_built()
            while True:
                self._new_target.clear()
                for target in list(self.counts):
                    await self._load(target)
                    self._build_if_due(target)
                await asyncio.wait(
                    [waiting := asyncio.create_task(self._new_target.wait())],
                    timeout=min(_LOOK_EVERY, self.settings.tier.rebuild_every),
                )
                waiting.cancel()
        finally:
            if self._building:
                self._building.cancel()

    async def _find_built(self) -> None:
        """So that the very first search can fall back."""
        try:
            parameters = {"expand_wildcards": "open,hidden", "filter_path": "*.mappings._meta"}
            found = await self.control.get("/sidecar-tier-*/_mapping", "indices:admin/mappings/get", parameters)
            for label in filter(None, map(label_in, msgspec.json.decode(found).values())):
                if label.target and self.settings.for_index([label.source, label.target]).tier.enabled:
                    self.counts_for(label.target)
        except (Unreadable, UserError, ValueError) as error:
            log.warning("Tiers cannot be listed: %s", error)

    async def _load(self, target: str) -> None:
        try:
            parameters = {"ignore_unavailable": "true", "filter_path": "*.mappings._meta"}
            found: dict[str, Any] = msgspec.json.decode(
                await self.control.get(f"/{alias_of(target)}/_mapping", "indices:admin/mappings/get", parameters)
            )
            index, mapping = next(iter(found.items()), ("", {}))
            if (label := label_in(mapping)) is None:
                self.live.pop(target, None)
            elif target not in self.live or self.live[target].name != index:
                text = await self.control.get(f"/{STATE_INDEX}/_doc/{index}", "indices:data/read/get")
                self.live[target] = Live(
                    index, label, (await asyncio.to_thread(msgspec.json.decode, text, type=_Stored)).guide
                )
                self._sources[target] = label.source_uuid
                log.info("The tier of %r holds %d documents.", target, label.documents)
        except (Unreadable, UserError, ValueError) as error:
            log.debug("The tier of %r cannot be read: %s", target, error)

    def _build_if_due(self, target: str) -> None:
        tier, counted, live, now = self.settings.tier, self.counts.get(target), self.live.get(target), time.time()
        if counted is None or len(counted.counts) < tier.min_queries or (self._building and not self._building.done()):
            return
        tried_at = self._tried_at.get(target, 0)
        if counted.added_at < tried_at or now - tried_at < min(tier.rebuild_every, _RETRY_BUILD_AFTER):
            return
        if live is not None:
            # A process that has only just begun to count would replace a good tier with a nearly empty one.
            knows_enough = now - counted.began_at >= tier.rebuild_every or 2 * len(counted.counts) >= live.label.queries
            is_on = self.settings.for_index([live.label.source, target]).tier.enabled
            if now - live.label.built_at < tier.rebuild_every or not knows_enough or not is_on:
                return
        elif now - counted.added_at > 2 * _LOOK_EVERY:  # Its queries are counted only while its tier is on.
            return
        self._tried_at[target] = now
        self._building = asyncio.create_task(self._build(target, dict(counted.counts)))

    async def _build(self, target: str, counts: Mapping[bytes, int]) -> None:
        self._built, self._step.value = target, b""
        builder = self._context.Process(target=_build_apart, args=(self.settings, target, counts, self._step))
        await asyncio.to_thread(builder.start)
        try:
            while builder.is_alive():  # noqa: ASYNC110 (a thread that waited could not be cancelled)
                await asyncio.sleep(0.2)
        finally:
            builder.kill()
            builder.join()
        if builder.exitcode == _TARGET_IS_GONE:  # Another name of its index takes over.
            self._sources.pop(target, None)
        self._metrics.tier_builds.labels("failed" if builder.exitcode else "ok").inc()
        self.look_again()


def _build_apart(settings: Settings, target: str, counts: Mapping[bytes, int], shown: "Array[c_char]") -> None:
    set_up_logging(settings.log)
    parent = multiprocessing.parent_process()

    def report(step: str, done: int, total: int) -> None:
        if parent is not None and not parent.is_alive():
            raise SystemExit(_FAILED)
        shown.value = progress_in_words(step, done, total).encode()
        if not done:
            log.info("Building the tier of %r. %s.", target, step)

    try:
        build_tier(settings, target, counts, report, unless_younger=settings.tier.rebuild_every)
    except Busy as busy:
        log.info("%s", busy)
    except UserError as error:
        log.warning("The tier of %r was not rebuilt, and the old one stays. %s", target, error)
        raise SystemExit(_TARGET_IS_GONE if "index_not_found" in str(error) else _FAILED) from None
