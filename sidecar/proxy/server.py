"""Puts the parts together, opens the ports, and drains on a signal."""

import asyncio
import logging
import signal
import time
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager

from aiohttp import web

from sidecar.cluster.client import Control
from sidecar.cluster.readings import Readings
from sidecar.config.settings import Settings
from sidecar.config.units import HostPort
from sidecar.errors import UserError
from sidecar.freshness.poller import Poller
from sidecar.pipeline.engine import EngineUnavailable
from sidecar.pipeline.wiring import Wiring
from sidecar.proxy.admin import admin_app
from sidecar.proxy.listener import Listener
from sidecar.proxy.relay import Relay
from sidecar.proxy.upstream import MAX_HEADER, Upstream
from sidecar.search.callers import Callers
from sidecar.state.folder import open_state
from sidecar.telemetry.metrics import Metrics
from sidecar.telemetry.query_log import QueryLogWriter

log = logging.getLogger(__name__)

_READINESS_SECONDS = 2
# After the drain, for answers that are ready but not yet written.
_LAST_WRITES_SECONDS = 2


class Sidecar:
    def __init__(self, settings: Settings) -> None:
        clock = time.monotonic
        self.settings = settings
        self.metrics = metrics = Metrics()
        secret = open_state(settings.state_dir)
        self._control = Control(settings)
        self._upstream = Upstream(settings, metrics, clock)
        self.poller = Poller(Readings(self._control), settings, metrics, clock)
        urls = settings.tier.urls
        self._tier_home = (
            (Upstream(settings, metrics, clock, urls), Control(settings, urls)) if settings.has_tiers else None
        )
        self.wiring = Wiring(
            settings, self._upstream, self.poller, self._control.is_anonymous, self._tier_home, metrics, clock
        )
        callers = Callers(secret, settings.identity.ignore_headers)
        relay = Relay(self._upstream, self.poller, metrics)
        self._query_log = None
        if settings.state_dir and settings.query_log.enabled:
            self._query_log = QueryLogWriter(settings.state_dir, settings.query_log.max_size, secret, metrics)
        self._listener = Listener(settings, self.wiring.pipeline, relay, callers, self._query_log, metrics, clock)
        metrics.watched.set_function(lambda: self.poller.watched)
        metrics.unreadable.set_function(lambda: self.poller.unreadable)

    @asynccontextmanager
    async def serving(self) -> AsyncIterator[None]:
        settings = self.settings
        async with AsyncExitStack() as stack:
            stack.push_async_callback(self._control.close)
            stack.push_async_callback(self._upstream.close)
            stack.push_async_callback(self.wiring.background.close)
            stack.callback(asyncio.create_task(self.poller.run()).cancel)
            for connection in self._tier_home or ():
                stack.push_async_callback(connection.close)
            if self.wiring.tiers:
                stack.callback(asyncio.create_task(self.wiring.tiers.keeper.run()).cancel)
            if self._query_log:
                stack.push_async_callback(self._query_log.flush)
                stack.callback(asyncio.create_task(self._query_log.run()).cancel)
            server = web.Server(
                self._listener,
                handler_cancellation=True,
                auto_decompress=False,
                access_log=None,
                max_line_size=MAX_HEADER,
                max_field_size=MAX_HEADER,
            )
            admin = web.AppRunner(
                admin_app(self.metrics, self._why_unready, self.purge, self.wiring.results.worth.note_clicks),
                access_log=None,
            )
            main = web.ServerRunner(server, shutdown_timeout=_LAST_WRITES_SECONDS)
            for runner in (admin, main):  # The admin port closes last, and reports the drain.
                await runner.setup()
                stack.push_async_callback(runner.cleanup)
            site = await _listen(main, settings.listen, "--listen")
            await _listen(admin, settings.admin.listen, "--admin-listen")
            try:
                yield
            finally:
                await site.stop()
                await self._listener.drain(settings.drain_timeout)

    def purge(self, pattern: str) -> None:
        self.poller.purge(pattern)
        self.metrics.purges.inc()
        if pattern == "*":
            for store in self.wiring.stores.values():
                store.clear()

    async def _why_unready(self) -> str | None:
        if self._listener.draining:
            return "draining"
        try:
            async with asyncio.timeout(_READINESS_SECONDS):
                reply = await self._upstream.open("HEAD", "/", (), b"", repeatable=True)
        except EngineUnavailable as error:
            return str(error)
        except TimeoutError:
            return "the engine did not answer in time"
        reply.close()
        return f"the engine answers {reply.status}" if reply.status >= 500 else None


async def _listen(runner: web.BaseRunner, address: HostPort, flag: str) -> web.TCPSite:
    site = web.TCPSite(runner, address.host, address.port, backlog=2048)
    try:
        await site.start()
    except OSError as error:
        raise UserError(f"Cannot listen on {address}: {error.strerror}. Choose another address with {flag}.") from None
    return site


async def serve(settings: Settings) -> None:
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with Sidecar(settings).serving():
        upstream = ", ".join(settings.upstream.urls)
        log.info("Serving %s on http://%s, with admin on http://%s.", upstream, settings.listen, settings.admin.listen)
        await stop.wait()
        log.info("Draining.")
