"""One serving process: puts the parts together, reloads them, and drains on a signal."""

import asyncio
import gc
import logging
import os
import socket
import sys
import time
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import msgspec
from aiohttp import web
from prometheus_client.registry import Collector

from sidecar.cluster.allowance import Allowance
from sidecar.cluster.client import Control
from sidecar.cluster.index_patterns import unmatched_patterns
from sidecar.cluster.readings import Readings
from sidecar.config.budgets import share_of_one_worker
from sidecar.config.in_force import Reloaded
from sidecar.config.reloading import Source
from sidecar.config.settings import Settings
from sidecar.errors import UserError
from sidecar.freshness.poller import Poller
from sidecar.freshness.signals import Signals
from sidecar.proxy import ports
from sidecar.proxy.admin import Feedback, admin_app
from sidecar.proxy.allocator import keep_trimming
from sidecar.proxy.clients import ClientConnection
from sidecar.proxy.explain import explain
from sidecar.proxy.link import Link
from sidecar.proxy.listener import Listener
from sidecar.proxy.orders import until_stopped
from sidecar.proxy.preflight import check_settings
from sidecar.proxy.relay import Relay
from sidecar.proxy.upstream import Upstream
from sidecar.proxy.wiring import Wiring
from sidecar.query.messages import Request
from sidecar.query.routes import Effect, route_of
from sidecar.query.words import words_in
from sidecar.shared_store.files import Place
from sidecar.shared_store.opening import open_store
from sidecar.state import purging
from sidecar.state.expiry import keep_expiring
from sidecar.state.folder import worker_file
from sidecar.state.lock import WorkersLock
from sidecar.state.purging import EVERYTHING
from sidecar.state.saved_cache import SavedCache
from sidecar.telemetry.logs import set_up_logging
from sidecar.telemetry.metrics import Metrics
from sidecar.telemetry.query_log import QueryLogWriter
from sidecar.telemetry.status import Details
from sidecar.text_files import read_text

log = logging.getLogger(__name__)

# How long a thread that compiles a kernel, or reads a page of documents, may keep the event loop waiting.
_THREAD_TURN = 0.0005


@dataclass
class Post:
    """What a serving process is given."""

    main: socket.socket
    admin: socket.socket
    secret: bytes
    place: Place | None = None
    worker: int | None = None
    signals: Signals | None = None
    allowance: Allowance | None = None
    lock: WorkersLock | None = None


class Sidecar:
    def __init__(self, source: Source, settings: Settings, post: Post) -> None:
        clock = time.monotonic
        self._source, self._whole, self._post, self._reloaded = source, settings, post, Reloaded()
        self.settings = settings = share_of_one_worker(settings)
        self.metrics = metrics = Metrics()
        self._tls = ports.server_context(settings.tls)
        self.token, link, tier, self._client_cas = _prepared(settings, with_tier=settings.has_tiers)
        self._upstream = Upstream(link, metrics, clock, post.allowance)
        self._control = Control(self._upstream.get_as_itself)
        self.poller = Poller(Readings(self._control), settings, post.signals or Signals(), metrics, clock)
        self._tier_home = home = Upstream(tier, metrics, clock) if tier else None
        tier_home = (home, Control(home.get_as_itself)) if home else None
        self._store = open_store(post.place, settings.workers)
        self.wiring = Wiring(
            settings,
            self._upstream,
            self._upstream.memory,
            self._control,
            self.poller,
            self._store,
            tier_home,
            post.secret,
            metrics,
            clock,
        )
        self._query_log = None
        if settings.state_dir and settings.query_log.enabled:
            self._query_log = QueryLogWriter(settings.state_dir, settings.query_log.max_size, post.secret, metrics)
        self._saved = None
        if settings.state_dir:
            self._saved = SavedCache(settings.state_dir, post.worker or 0, self.wiring.saved, self.poller)
        self._unerased, self._erasing = purging.Purged(set(), set()), asyncio.Lock()
        relay = Relay(self._upstream, self.wiring.note_write, metrics)
        self._listener = Listener(
            settings,
            link.lent,
            self.wiring.pipeline,
            relay,
            self._upstream.memory,
            post.secret,
            self._query_log,
            metrics,
            clock,
        )
        metrics.watched.set_function(lambda: self.poller.watched)
        metrics.unreadable.set_function(lambda: self.poller.unreadable)
        metrics.nodes_down.set_function(lambda: sum(not node.is_up for node in self._upstream.link.nodes))

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:

            def keep_running(work: Coroutine[Any, Any, object]) -> None:
                stack.push_async_callback(_cancel, asyncio.create_task(_logging_faults(work)))

            stack.callback(self._upstream.close)
            if self._tier_home:
                stack.callback(self._tier_home.close)
                keep_running(self._tier_home.keep_checking())
            if self._store:
                stack.push_async_callback(self._store.close)
                keep_running(self._store.run())
                keep_running(keep_expiring(self._store, lambda: self.settings))
            keep_running(self.poller.run())
            keep_running(keep_trimming())
            keep_running(self._note_settings([]))
            keep_running(self._upstream.keep_checking())
            if self._saved:
                await stack.enter_async_context(self._saved.across_a_restart())
                keep_running(self._saved.keep_saving_learned())
            if self.wiring.sharing and self.settings.state_dir:
                await self.wiring.sharing.resume(worker_file(self.settings.state_dir, "era", self._post.worker or 0))
            stack.push_async_callback(self.wiring.background.close)
            for work in self.wiring.standing_work():
                keep_running(work)
            if self._query_log:
                stack.push_async_callback(self._query_log.flush)
                keep_running(self._query_log.run())
            admin = web.AppRunner(admin_app(self, is_private=self._post.worker is not None), access_log=None)
            await admin.setup()
            stack.push_async_callback(admin.cleanup)  # The admin port closes last, and reports the drain.
            main = await asyncio.get_running_loop().create_server(
                partial(ClientConnection, self._listener), sock=self._post.main, ssl=self._tls, backlog=ports.BACKLOG
            )
            await web.SockSite(admin, self._post.admin).start()
            try:
                yield
            finally:
                main.close()
                await self._listener.drain(self.settings.drain_timeout)

    async def collector(self) -> Collector:
        return self.metrics.registry

    async def why_unready(self) -> str | None:
        if self._listener.draining:
            return "draining"
        return None if await self._upstream.check_health() else "no node of the engine answers"

    async def purge(self, pattern: str) -> None:
        self.poller.purge(pattern)
        self.metrics.purges.inc()
        if self.wiring.sharing:
            self.wiring.sharing.announce(Effect.UNSEEN)
        self._listener.repeats.clear()
        if pattern == EVERYTHING:
            self.wiring.clear()
            purging.forget_history(self.wiring.saved)
        else:
            await self._purge_indices(pattern)
        self._unerased.patterns.add(pattern)
        if self._store:
            await self._store.flush()

    async def _purge_indices(self, pattern: str) -> None:
        # The poller's own readings are made one at a time.
        indices = await purging.indices_named(pattern, Readings(self._control), self.poller.watches())
        patterns = {EVERYTHING} if indices is None else purging.patterns_for(pattern, indices)
        for each in patterns - {pattern}:
            self.poller.purge(each)
            await asyncio.sleep(0)
        self._unerased.names.update(name for index in indices or () for name in (index.name, *index.aliases))
        self.wiring.parser.clear()
        self.wiring.drop_purged()
        await purging.drop_from_memory(self.wiring.saved, patterns)

    async def erase(self) -> list[str]:
        async with self._erasing:
            purged, self._unerased = self._unerased, purging.Purged(set(), set())
            warnings = await self._erase_from_disk(purged) if purged.patterns else []
            if self.wiring.sharing and not await self.wiring.sharing.erase():
                warnings.append("Redis has not taken the purge. Other sidecars may learn of it only when it does.")
            return warnings

    async def _erase_from_disk(self, purged: purging.Purged) -> list[str]:
        if self._saved is None or (place := self._post.place) is None:
            return []
        if self._query_log:
            await self._query_log.flush()
        async with self._saved.saving:
            warnings = await asyncio.to_thread(purging.erase_files, place, purged, with_store=self._store is None)
        if self._store:
            await self._store.scrub()
        return warnings

    async def note_feedback(self, feedback: Feedback) -> None:
        self.wiring.results.traits.note_clicks(words_in(feedback.query), feedback.clicks)

    async def details(self) -> Details:
        return self.wiring.details(self._listener.splitting_headers, self._reloaded)

    async def explain(self, search: Request) -> bytes:
        if (route := route_of(search.method, search.url)).endpoint is None:
            raise UserError("Send the search to /explain/INDEX/_search, /explain/INDEX/_count or /explain/_msearch.")
        caller = self._listener.heads.callers.identify((*search.headers, ("Content-Type", "application/json")))
        return msgspec.json.encode(await explain(self.wiring, route, search, caller))

    def settings_in_force(self) -> Settings:
        return self._whole

    async def _note_settings(self, needs_restart: list[str]) -> Reloaded:
        """Warns of those that have no effect. One worker does so for all."""
        overridden = await asyncio.to_thread(self._source.overridden)
        warnings = overridden + await unmatched_patterns(self._control, self._whole.indices.keys())
        for warning in () if self._post.worker else warnings:
            log.warning("%s", warning)
        self._reloaded = Reloaded(needs_restart, warnings)
        return self._reloaded

    async def reload(self) -> Reloaded:
        try:  # All that can fail comes first.
            await asyncio.to_thread(lambda: check_settings(self._source.load()))  # Also what takes a restart.
            whole, needs_restart = await asyncio.to_thread(self._source.reload, self._whole)
            settings = share_of_one_worker(whole)
            new = await asyncio.to_thread(_prepared, settings, with_tier=self._tier_home is not None)
        except UserError as error:
            self.metrics.config_is_bad.set(1)
            log.error("The settings stay as they were. %s", error)
            raise
        self._whole, self.settings, self.token = whole, settings, new.token
        if new.client_cas != self._client_cas and "tls.client_ca_file" not in needs_restart:
            needs_restart.append("tls.client_ca_file")  # A TLS context cannot be made to forget an authority.
        ports.server_context(settings.tls, self._tls)
        set_up_logging(settings.log)
        self._upstream.use(new.link)
        self._control.try_again()
        self.poller.configure(settings)
        self.wiring.configure(settings)
        self._listener.configure(settings, new.link.lent)
        if self._tier_home and self.wiring.tiers and new.tier:
            self._tier_home.use(new.tier)
            self.wiring.tiers.keeper.control.try_again()
        self.metrics.config_is_bad.set(0)
        self.metrics.restart_pending.set(bool(needs_restart))
        log.info("Reloaded.%s", f" These take a restart: {', '.join(needs_restart)}." if needs_restart else "")
        return await self._note_settings(needs_restart)


class _Prepared(NamedTuple):
    """What takes reading files, and so may fail."""

    token: str | None
    link: Link
    tier: Link | None
    client_cas: str | None


def _prepared(settings: Settings, *, with_tier: bool) -> _Prepared:
    urls, client_ca_file = settings.tier_urls, settings.tls.client_ca_file
    try:
        ports.server_context(settings.tls)
        return _Prepared(
            ports.admin_token(settings),
            Link(settings, settings.upstream.urls, lends=settings.credentials.lend),
            Link(settings, urls, lends=True) if with_tier else None,
            read_text(client_ca_file) if client_ca_file else None,
        )
    except UserError:
        raise
    except Exception as error:  # Such as botocore's, on a half-written credentials file.
        raise UserError(f"The connections cannot be set up: {type(error).__name__}.") from error


async def _logging_faults(work: Coroutine[Any, Any, object]) -> None:
    try:
        await work
    except Exception:
        log.exception("%s has stopped on a fault.", getattr(work, "__qualname__", "Standing work"))


async def _cancel(task: asyncio.Task[None]) -> None:
    """Again and again, since a cancellation can be lost in a library's timeout."""
    while task.cancel():
        await asyncio.wait([task], timeout=1)


async def serve(source: Source, settings: Settings, post: Post, *stop_with: int) -> None:
    sidecar = Sidecar(source, settings, post)
    # The stores hold millions of objects and no cycles. Frequent full collections would only stall requests.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 20, 1000)
    sys.setswitchinterval(_THREAD_TURN)
    stopped = asyncio.create_task(until_stopped(sidecar, *stop_with))
    async with sidecar.serving():
        await stopped
        log.info("Draining.")
    if sidecar.wiring.is_compiling:  # The compiler cannot be stopped, and an orderly exit could crash in it.
        os._exit(0)
