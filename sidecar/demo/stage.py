"""The demo's two connections, and how it shows a search."""

import json
import time
from collections.abc import Callable
from http.client import HTTPConnection
from typing import NamedTuple

from rich.console import Console

from sidecar.demo.processes import RunningSidecar
from sidecar.query.comparison import difference, recall
from sidecar.query.messages import APPROXIMATE, Reply

INDEX = "factbook"
_PATIENCE = 20
_COMPILING_PATIENCE = 120
_STEP = 0.1

console = Console(highlight=False, markup=False, soft_wrap=True)


class Exchange(NamedTuple):
    reply: Reply
    served: str
    is_approximate: bool
    milliseconds: float


def search_for(words: str, page: int = 1, *, highlights: bool = False) -> dict[str, object]:
    shown: dict[str, object] = {"highlight": {"fields": {"body": {}}}} if highlights else {}
    return {"query": {"match": {"body": words}}, "from": 10 * (page - 1), "_source": ["title"], **shown}


class Stage:
    def __init__(self, engine_url: str, sidecar: RunningSidecar) -> None:
        self.engine_url, self.agreed = engine_url, True
        self.engine, self.proxy, self._admin = (
            HTTPConnection(url.removeprefix("http://"), timeout=60)
            for url in (engine_url, sidecar.url, sidecar.admin_url)
        )

    def close(self) -> None:
        for connection in (self.engine, self.proxy, self._admin):
            connection.close()

    def send(
        self, connection: HTTPConnection, body: object, endpoint: str = "_search", method: str = "POST"
    ) -> Exchange:
        began = time.perf_counter()
        connection.request(
            method, f"/{INDEX}/{endpoint}", json.dumps(body).encode(), {"Content-Type": "application/json"}
        )
        response = connection.getresponse()
        reply, served = Reply(response.status, (), response.read()), response.getheader("Cache-Status", "")
        return Exchange(
            reply,
            served.removeprefix("sidecar; "),
            APPROXIMATE in response.headers,
            1000 * (time.perf_counter() - began),
        )

    def scene(self, title: str) -> None:
        console.print(f"\n{title}", style="bold")

    def show(self, label: str, body: object, direct: Exchange | None = None) -> Exchange:
        direct, proxied = direct or self.send(self.engine, body), self.send(self.proxy, body)
        if proxied.is_approximate:
            verdict = f"approximate, recall {recall(direct.reply, proxied.reply):.1f}"
        else:
            verdict = difference(direct.reply, proxied.reply) or "same answer"
            self.agreed &= verdict == "same answer"
        times = f"engine {direct.milliseconds:4.1f} ms, sidecar {proxied.milliseconds:4.1f} ms"
        console.print(f"  {label:24} {times}  {proxied.served:28} {verdict}")
        return proxied

    def wait_until_composing(self, words: list[str], *, highlights: bool = False) -> None:
        """The first start after an install compiles the kernels, while the engine answers."""
        for number in range(int(_COMPILING_PATIENCE / _STEP)):
            search = search_for(f"{words[number % len(words)]} {number}", highlights=highlights)
            is_composed = self.send(self.proxy, search).served.endswith("composed")
            if is_composed and (not highlights or self._holds('highlighted_pages_total{by="sidecar"}', bool)):
                return
            time.sleep(_STEP)

    def wait_for(self, metric: str, holds: Callable[[float], bool]) -> None:
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline and not self._holds(metric, holds):
            time.sleep(_STEP)

    def _holds(self, metric: str, holds: Callable[[float], bool]) -> bool:
        self._admin.request("GET", "/metrics")
        lines = self._admin.getresponse().read().decode().splitlines()
        return any(holds(float(line.split()[1])) for line in lines if line.startswith(f"sidecar_{metric} "))
