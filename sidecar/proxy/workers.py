"""Several serving processes on one port, behind one admin port. One that dies is replaced."""

import asyncio
import logging
import multiprocessing
import socket
import sys
import tempfile
import time
from ctypes import Array, c_double, c_uint64
from dataclasses import replace
from functools import reduce
from multiprocessing.process import BaseProcess
from pathlib import Path
from urllib.parse import quote

import aiohttp
import msgspec
import uvloop
from aiohttp import web
from prometheus_client import generate_latest
from prometheus_client.registry import Collector
from yarl import URL

from sidecar.cluster import allowance
from sidecar.config.in_force import Reloaded
from sidecar.config.reloading import Source
from sidecar.config.settings import Settings
from sidecar.errors import UserError
from sidecar.freshness.signals import CELLS_A_WORKER, Signals
from sidecar.proxy import ports
from sidecar.proxy.admin import AS, Feedback, admin_app
from sidecar.proxy.orders import until_stopped
from sidecar.proxy.server import Post, serve
from sidecar.query.messages import Headers, Request
from sidecar.query.routes import Effect
from sidecar.shared_store.opening import place_in_memory
from sidecar.state.purging import Purged, erase_files
from sidecar.telemetry.logs import set_up_logging
from sidecar.telemetry.merging import Merged
from sidecar.telemetry.status import Details

log = logging.getLogger(__name__)

_LOOK_EVERY, _ASK_SECONDS, _RESTART_PAUSE = 0.1, 10, 1.0
# Copying a large store takes minutes.
_ERASE_SECONDS = 3600
_BAD_SETTINGS = 2


class _Worker:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.process: BaseProcess | None = None
        self.session = aiohttp.ClientSession(connector=aiohttp.UnixConnector(str(path)))
        self.last_exposition = ""

    async def ask(
        self, method: str, path: str, body: bytes | None = None, headers: Headers = (), seconds: float = _ASK_SECONDS
    ) -> tuple[int, bytes] | None:
        url, timeout = URL(f"http://worker{path}", encoded=True), aiohttp.ClientTimeout(seconds)
        try:
            async with self.session.request(method, url, data=body, headers=headers, timeout=timeout) as response:
                return response.status, await response.read()
        except (aiohttp.ClientError, TimeoutError):
            return None


class Supervisor:
    def __init__(self, source: Source, settings: Settings, post: Post, folder: Path) -> None:
        self._source, self._settings, self._post = source, settings, post
        self.token = ports.admin_token(settings)
        self._context = multiprocessing.get_context("spawn")
        # The supervisor has cells too, to purge a worker that it cannot reach.
        self._cells = self._context.RawArray(c_uint64, CELLS_A_WORKER * (settings.workers + 1))
        self._allowances = self._context.RawArray(c_double, allowance.CELLS_A_WORKER * settings.workers)
        self._workers = [_Worker(folder / f"{number}.sock") for number in range(settings.workers)]
        self._ended, self._is_draining, self._have_stopped = "", False, asyncio.Event()
        self._unerased: set[str] = set()
        self._missed_a_purge: set[_Worker] = set()
        self._erasing = asyncio.Lock()

    async def run(self) -> None:
        stopped, runner = asyncio.create_task(until_stopped(self)), web.AppRunner(admin_app(self), access_log=None)
        self._replace_the_dead()
        await runner.setup()
        try:
            await self._ask_all("GET", "/healthz")
            await web.SockSite(runner, self._post.admin).start()
            while not (await asyncio.wait([stopped], timeout=_LOOK_EVERY))[0]:
                if self._replace_the_dead():
                    await asyncio.wait([stopped], timeout=_RESTART_PAUSE)
        finally:
            self._is_draining = True
            self._post.main.close()
            processes = [worker.process for worker in self._workers if worker.process]
            for process in processes:
                process.terminate()
            for process in processes:
                await asyncio.to_thread(process.join)
            self._have_stopped.set()
            await runner.cleanup()
            for worker in self._workers:
                await worker.session.close()

    async def collector(self) -> Collector:
        for worker, answer in zip(self._workers, await self._ask_all("GET", "/metrics"), strict=True):
            worker.last_exposition = answer[1].decode() if answer else worker.last_exposition
        return Merged([worker.last_exposition for worker in self._workers], self._ended)

    async def why_unready(self) -> str | None:
        if self._is_draining:
            return "draining"
        answers = [answer for answer in await self._ask_all("GET", "/readyz") if answer]
        if any(status == 200 for status, _ in answers):
            return None
        return str(msgspec.json.decode(answers[0][1])["reason"]) if answers else "no worker answers"

    async def purge(self, pattern: str) -> None:
        answers = await self._ask_all("POST", f"/purge?index={quote(pattern)}")
        self._unerased.add(pattern)
        for worker, answer in zip(self._workers, answers, strict=True):
            if answer is None or answer[0] != 200:
                self._missed_a_purge.add(worker)
                _signals(self._cells, len(self._workers)).note(Effect.UNSEEN)

    async def erase(self) -> list[str]:
        async with self._erasing:
            patterns, self._unerased = self._unerased, set()
            missed, self._missed_a_purge = self._missed_a_purge, set()
            asked = (each.ask("POST", "/erase", seconds=_ERASE_SECONDS) for each in self._workers if each not in missed)
            answers = [answer[1] for answer in await asyncio.gather(*asked) if answer and answer[0] == 200]
            warnings = [each for answer in answers for each in msgspec.json.decode(answer, type=list[str])]
            if len(answers) < len(self._workers):
                warnings.append("A worker did not answer. It serves nothing that was purged, but may still hold it.")
                warnings += await self._erase_in_place_of_a_worker(patterns)
            return list(dict.fromkeys(warnings))

    async def _erase_in_place_of_a_worker(self, patterns: set[str]) -> list[str]:
        if (place := self._post.place) is None or not place.is_on_disk:
            return []
        if self._is_draining:  # It may be saving its entries.
            await self._have_stopped.wait()
        return await asyncio.to_thread(erase_files, place, Purged(patterns, set()), with_store=True)

    async def note_feedback(self, feedback: Feedback) -> None:
        await self._ask_all("POST", "/feedback", msgspec.json.encode(feedback))

    async def details(self) -> Details:
        answers = filter(None, await self._ask_all("GET", "/details"))
        return reduce(
            Details.joined,
            (msgspec.json.decode(body, type=Details) for _, body in answers),
            Details(self._settings.mode, [], [], []),
        )

    async def explain(self, search: Request) -> bytes:
        """As the first worker would serve it. Each has results of its own."""
        headers = tuple((AS + name, value) for name, value in search.headers)
        if (answer := await self._workers[0].ask("POST", f"/explain{search.url}", search.body, headers)) is None:
            raise UserError("The worker does not answer.")
        if answer[0] != 200:
            raise UserError(msgspec.json.decode(answer[1])["error"])
        return answer[1]

    def settings_in_force(self) -> Settings:
        return self._settings

    async def reload(self) -> Reloaded:
        reloaded = Reloaded()
        for status, body in filter(None, await self._ask_all("POST", "/reload")):
            if status != 200:
                raise UserError(msgspec.json.decode(body)["error"] if status == 400 else "A worker failed to reload.")
            reloaded = reloaded.joined(msgspec.json.decode(body, type=Reloaded))
        self._settings, _ = self._source.reload(self._settings)
        self.token = ports.admin_token(self._settings)
        return reloaded

    async def _ask_all(self, method: str, path: str, body: bytes | None = None) -> list[tuple[int, bytes] | None]:
        return await asyncio.gather(*(worker.ask(method, path, body) for worker in self._workers))

    def _replace_the_dead(self) -> bool:
        dead = [
            (n, worker) for n, worker in enumerate(self._workers) if not (worker.process and worker.process.is_alive())
        ]
        for number, worker in dead:
            if worker.process is not None:
                if worker.process.exitcode == _BAD_SETTINGS and not self._ended and not worker.last_exposition:
                    raise UserError("A worker could not start. Its reason is above.")
                log.warning("Worker %d ended with %s, and is replaced.", number, worker.process.exitcode)
                self._ended = generate_latest(Merged([worker.last_exposition], self._ended)).decode()
                worker.last_exposition = ""
                # It may have died between a write and the word of it.
                _signals(self._cells, len(self._workers)).note(Effect.WRITE)
            worker.path.unlink(missing_ok=True)
            with socket.create_server(str(worker.path), family=socket.AF_UNIX) as admin:
                post = replace(self._post, admin=admin, worker=number)
                arguments = self._source, self._settings, post, self._cells, self._allowances
                worker.process = self._context.Process(target=_work, args=arguments)
                worker.process.start()
        return bool(dead)


def _signals(cells: "Array[c_uint64]", number: int) -> Signals:
    return Signals(memoryview(cells).cast("B").cast("Q"), number)


def _work(
    source: Source, settings: Settings, post: Post, cells: "Array[c_uint64]", allowances: "Array[c_double]"
) -> None:
    set_up_logging(settings.log)
    supervisor = multiprocessing.parent_process()
    try:
        post.signals = _signals(cells, post.worker or 0)
        shared = memoryview(allowances).cast("B").cast("d")
        post.allowance = allowance.Allowance(time.monotonic, shared, post.worker or 0)
        uvloop.run(serve(source, settings, post, *([supervisor.sentinel] if supervisor else [])))
    except UserError as error:
        log.error("%s", error)
        sys.exit(_BAD_SETTINGS)


async def supervise(source: Source, settings: Settings, post: Post) -> None:
    with tempfile.TemporaryDirectory(prefix="sidecar-") as folder, place_in_memory(settings, Path(folder)) as place:
        post.place = post.place or place
        await Supervisor(source, settings, post, Path(folder)).run()
