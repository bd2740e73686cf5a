"""`sidecar demo`: the same searches to the engine and through the sidecar, then a write."""

import json
import signal
import time
from contextlib import closing, suppress
from http.client import HTTPConnection
from typing import Any, NamedTuple

from opensearchpy import OpenSearch, helpers
from rich.console import Console
from rich.table import Table

from sidecar.demo import factbook
from sidecar.demo.jars import ENGINE_VERSION, require_tools
from sidecar.demo.node import local_node
from sidecar.demo.processes import RunningSidecar, local_sidecar

_INDEX = "factbook"
_QUERIES = ("volcanic islands", "coffee exports", "constitutional monarchy", "coral reefs", "hydroelectric power")
_WARM_UP = 1000

console = Console(highlight=False)


class _Exchange(NamedTuple):
    answer: dict[str, Any]
    served: str
    milliseconds: float


def run_demo(keep: bool) -> bool:
    """Whether every answer agreed."""
    require_tools()
    console.print(f"Starting OpenSearch {ENGINE_VERSION}. The first run fetches it through Maven.")
    with local_node() as node:
        console.print(f"Indexed {_index_corpus(node.url):,} passages of the CIA World Factbook at {node.url}.")
        with local_sidecar(node.url) as sidecar, _connect(node.url) as engine, _connect(sidecar.url) as proxy:
            console.print(f"The sidecar is at {sidecar.url}.\n")
            agreed = _compare_searches(engine, proxy) & _show_a_write(engine, proxy)
            console.print("\nAll answers agree with the engine's." if agreed else "\n[red]Some answers DIFFER.")
            if keep:
                _serve_until_interrupted(sidecar)
    return agreed


def _connect(url: str) -> closing[HTTPConnection]:
    return closing(HTTPConnection(url.removeprefix("http://"), timeout=60))


def _index_corpus(url: str) -> int:
    with closing(OpenSearch(url, timeout=120)) as client:
        client.indices.create(index=_INDEX, body={"settings": {"number_of_replicas": 0}, "mappings": factbook.MAPPINGS})
        count, _ = helpers.bulk(client, factbook.passages(), index=_INDEX)
        client.indices.forcemerge(index=_INDEX, max_num_segments=1)
        client.indices.refresh(index=_INDEX)
    return int(count)


def _send(connection: HTTPConnection, path: str, body: object) -> _Exchange:
    began = time.perf_counter()
    connection.request("POST", path, json.dumps(body).encode(), {"Content-Type": "application/json"})
    response = connection.getresponse()
    text = response.read()
    milliseconds = (time.perf_counter() - began) * 1000
    answer = json.loads(text)
    answer.pop("took", None)
    return _Exchange(answer, response.getheader("Cache-Status", "").removeprefix("sidecar; "), milliseconds)


def _search(connection: HTTPConnection, words: str) -> _Exchange:
    body = {"query": {"match": {"body": words}}, "_source": ["title"], "highlight": {"fields": {"body": {}}}}
    return _send(connection, f"/{_INDEX}/_search", body)


def _compare_searches(engine: HTTPConnection, proxy: HTTPConnection) -> bool:
    for number in range(_WARM_UP):  # A cold JVM would flatter the sidecar.
        _search(proxy, f"island climate {number}")
    table = Table("query", "engine", "sidecar", "served", "same answer", box=None)
    agreed = True
    for words in _QUERIES:
        for _ in range(2):
            direct, proxied = _search(engine, words), _search(proxy, words)
            same = direct.answer == proxied.answer
            agreed &= same
            times = f"{direct.milliseconds:.1f} ms", f"{proxied.milliseconds:.1f} ms"
            table.add_row(words, *times, proxied.served, "yes" if same else "[red]NO")
    console.print(table)
    return agreed


def _show_a_write(engine: HTTPConnection, proxy: HTTPConnection) -> bool:
    words = _QUERIES[0]
    document = {
        "title": "Atlantis: Geography",
        "body": "Volcanic islands, volcanic islands, and more volcanic islands.",
    }
    console.print(f'\nWriting "{document["title"]}" through the sidecar, then searching for "{words}" again.')
    _send(proxy, f"/{_INDEX}/_doc/atlantis?refresh=true", document)
    proxied = _search(proxy, words)
    best = proxied.answer["hits"]["hits"][0]
    console.print(f'Found "{best["_source"]["title"]}" as the first hit ({proxied.served}).')
    return bool(best["_id"] == "atlantis") and proxied.answer == _search(engine, words).answer


def _serve_until_interrupted(sidecar: RunningSidecar) -> None:
    console.print("\nStill serving, until Ctrl-C. Try:")
    console.print(f"  curl -i '{sidecar.url}/{_INDEX}/_search?q=body:glaciers&size=1'", soft_wrap=True)
    console.print(f"  curl {sidecar.admin_url}/metrics")
    with suppress(KeyboardInterrupt):
        signal.pause()
