"""One serving process: puts the parts together, reloads them, and drains on a signal."""

import asyncio
import gc
import logging
import signal
import socket
import time
from collections.abc import AsyncIterator, Coroutine
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import msgspec
from aiohttp import web
from prometheus_client import generate_latest

from sidecar.cluster.client import Control
from sidecar.cluster.readings import Readings
from sidecar.config.reloading import Source, share_of_one_worker
from sidecar.config.settings import Settings
from sidecar.errors import UserError
from sidecar.freshness.poller import Poller
from sidecar.freshness.signals import Signals
from sidecar.pipeline.explaining import explain
from sidecar.pipeline.wiring import Wiring
from sidecar.proxy import ports
from sidecar.proxy.admin import Feedback, Operated, admin_app
from sidecar.proxy.listener import Listener
from sidecar.proxy.relay import Relay
from sidecar.proxy.upstream import MAX_HEADER, Link, Upstream
from sidecar.search.messages import Request
from sidecar.search.routes import Effect, route_of
from sidecar.search.words import words_in
from sidecar.state.entries import restore_entries, save_entries
from sidecar.state.frames import write_records
from sidecar.state.learned import learned_by, restore_learned
from sidecar.telemetry.logs import set_up_logging
from sidecar.telemetry.metrics import Metrics
from sidecar.telemetry.query_log import QueryLogWriter
from sidecar.telemetry.status import Details

log = logging.getLogger(__name__)

# After the drain, for answers that are ready but not yet written.
_LAST_WRITES_SECONDS = 2
_SAVE_LEARNED_EVERY = 300


@dataclass
class Post:
    """What a serving process is given."""

    main: socket.socket
    admin: socket.socket
    secret: bytes
    worker: int | None = None
    signals: Signals = field(default_factory=Signals)


class Sidecar:
    def __init__(self, source: Source, settings: Settings, post: Post) -> None:
        clock = time.monotonic
        self._source, self._whole, self._post = source, settings, post
        self.settings = settings = share_of_one_worker(settings)
        self.token, self._tls = ports.admin_token(settings), ports.server_context(settings.tls)
        self.metrics = metrics = Metrics()
        link, self._control = _link(settings), Control(settings)
        self._upstream = Upstream(link, metrics, clock)
        self._readings = Readings(self._control)
        self.poller = Poller(self._readings, settings, post.signals, metrics, clock)
        self._tier_home = None
        if settings.has_tiers:
            urls = settings.tier.urls or settings.upstream.urls
            self._tier_home = Upstream(Link(settings, urls, as_itself=True), metrics, clock), Control(settings, urls)
        self.wiring = Wiring(settings, self._upstream, self.poller, self._tier_home, post.secret, metrics, clock)
        self._query_log = None
        if settings.state_dir and settings.query_log.enabled:
            self._query_log = QueryLogWriter(settings.state_dir, settings.query_log.max_size, post.secret, metrics)
        relay = Relay(self._upstream, self.wiring.note_write, metrics)
        self._listener = Listener(settings, self.wiring.pipeline, relay, post.secret, self._query_log, metrics, clock)
        self._server = ports.BoundedServer(
            self._listener,
            handler_cancellation=True,
            auto_decompress=False,
            access_log=None,
            keepalive_timeout=settings.limits.idle_connection,
            max_line_size=MAX_HEADER,
            max_field_size=MAX_HEADER,
        )
        self._server.max_connections = settings.limits.connections
        metrics.watched.set_function(lambda: self.poller.watched)
        metrics.unreadable.set_function(lambda: self.poller.unreadable)
        metrics.nodes_down.set_function(lambda: sum(not node.is_up for node in self._upstream.nodes.all))

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        async with AsyncExitStack() as stack:

            def keep_running(work: Coroutine[Any, Any, None]) -> None:
                stack.push_async_callback(_cancel, asyncio.create_task(work))

            stack.push_async_callback(lambda: self._control.close())
            for connection in (self._upstream, *(self._tier_home or ())):
                stack.push_async_callback(connection.close)
            keep_running(self.poller.run())
            keep_running(self._upstream.keep_checking())
            if self.settings.state_dir:
                await stack.enter_async_context(self._warm())
                keep_running(self._keep_saving_learned())
            stack.push_async_callback(self.wiring.background.close)
            for work in self.wiring.standing_work():
                keep_running(work)
            if self._query_log:
                stack.push_async_callback(self._query_log.flush)
                keep_running(self._query_log.run())
            admin = web.AppRunner(admin_app(self, is_private=self._post.worker is not None), access_log=None)
            main = web.ServerRunner(self._server, shutdown_timeout=_LAST_WRITES_SECONDS)
            for runner in (admin, main):  # The admin port closes last, and reports the drain.
                await runner.setup()
                stack.push_async_callback(runner.cleanup)
            await (site := web.SockSite(main, self._post.main, ssl_context=self._tls, backlog=ports.BACKLOG)).start()
            await web.SockSite(admin, self._post.admin).start()
            try:
                yield
            finally:
                await site.stop()
                await self._listener.drain(self.settings.drain_timeout)

    async def exposition(self) -> bytes:
        return generate_latest(self.metrics.registry)

    async def why_unready(self) -> str | None:
        if self._listener.draining:
            return "draining"
        return None if await self._upstream.check_health() else "no node of the engine answers"

    async def purge(self, pattern: str) -> None:
        self.poller.purge(pattern)
        self.metrics.purges.inc()
        if self.wiring.sharing and not self._post.worker:
            self.wiring.sharing.announce(Effect.UNSEEN)
        if pattern == "*":
            for store in self.wiring.stores.values():
                store.clear()

    async def note_feedback(self, feedback: Feedback) -> None:
        self.wiring.results.worth.note_clicks(words_in(feedback.query), feedback.clicks)

    async def details(self) -> Details:
        return self.wiring.details()

    async def explain(self, search: Request) -> bytes:
        if (route := route_of(search.method, search.url)).endpoint is None:
            raise UserError("Send the search to /explain/INDEX/_search, /explain/INDEX/_count or /explain/_msearch.")
        caller = self._listener.callers.identify((*search.headers, ("Content-Type", "application/json")))
        return msgspec.json.encode(await explain(self.wiring, route, search, caller))

    async def reload(self) -> list[str]:
        try:  # All that can fail comes first.
            whole, needs_restart = await asyncio.to_thread(self._source.reload, self._whole)
            settings = share_of_one_worker(whole)
            token, link, control = await asyncio.to_thread(_prepared, settings)
        except UserError as error:
            self.metrics.config_is_bad.set(1)
            log.error("The settings stay as they were. %s", error)
            raise
        self._whole, self.settings, self.token = whole, settings, token
        ports.server_context(settings.tls, self._tls)
        set_up_logging(settings.log)
        self._upstream.use(link)
        self._server.max_connections = settings.limits.connections
        for part in (self.poller, self.wiring, self._listener):
            part.configure(settings)
        old, self._control, self._readings.control = self._control, control, control
        self.wiring.background.start(old, lambda: _close_later(old))
        self.metrics.config_is_bad.set(0)
        log.info("Reloaded.%s", f" These take a restart: {', '.join(needs_restart)}." if needs_restart else "")
        return needs_restart

    @asynccontextmanager
    async def _warm(self) -> AsyncIterator[None]:
        restore_learned(self._state_file("learned"), self.wiring.stores)
        await restore_entries(self._state_file("entries"), self.wiring, self.poller)
        yield
        # Only what a later reading has confirmed is saved.
        await asyncio.gather(*(self.poller.read_now(watch) for watch in self.poller.watches() if watch.token))
        write_records(self._state_file("learned"), learned_by(self.wiring.stores))
        save_entries(self._state_file("entries"), self.wiring, self.poller)

    async def _keep_saving_learned(self) -> None:
        while True:
            await asyncio.sleep(_SAVE_LEARNED_EVERY)
            await asyncio.to_thread(lambda: write_records(self._state_file("learned"), learned_by(self.wiring.stores)))

    def _state_file(self, name: str) -> Path:
        return Path(self.settings.state_dir or "", f"{name}.{self._post.worker or 0}.state")


def _link(settings: Settings) -> Link:
    return Link(settings, settings.upstream.urls, as_itself=settings.credentials.lend)


def _prepared(settings: Settings) -> tuple[str | None, Link, Control]:
    ports.server_context(settings.tls)
    return ports.admin_token(settings), _link(settings), Control(settings)


async def _close_later(control: Control) -> None:
    """A reading may still be under way on it."""
    try:
        await asyncio.sleep(10)
    finally:
        await control.close()


async def _cancel(task: asyncio.Task[None]) -> None:
    task.cancel()
    with suppress(asyncio.CancelledError):
        await task


async def until_stopped(sidecar: Operated, *also: int) -> None:
    """Reloads on SIGHUP. Returns on SIGTERM or SIGINT, or when one of the file descriptors `also` becomes readable."""
    loop, orders = asyncio.get_running_loop(), asyncio.Queue[int]()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGHUP):
        loop.add_signal_handler(number, orders.put_nowait, number)
    for descriptor in also:
        loop.add_reader(descriptor, orders.put_nowait, signal.SIGTERM)
    while await orders.get() == signal.SIGHUP:
        with suppress(UserError):  # It is in the log.
            await sidecar.reload()
    for descriptor in also:
        loop.remove_reader(descriptor)


async def serve(source: Source, settings: Settings, post: Post, *stop_with: int) -> None:
    sidecar = Sidecar(source, settings, post)
    # The stores hold millions of objects and no cycles. Frequent full collections would only stall requests.
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000, 20, 1000)
    stopped = asyncio.create_task(until_stopped(sidecar, *stop_with))
    async with sidecar.serving():
        await stopped
        log.info("Draining.")
