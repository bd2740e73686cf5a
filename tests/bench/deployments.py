"""Deployments as people set them up.

The sidecar starts cold, and gets a deployment's own warm-up. Then it takes turns with direct, one kind at a time.
"""

import asyncio
import importlib.util
import json
import random
from collections import defaultdict
from contextlib import ExitStack
from itertools import accumulate, islice

from sidecar.replay.driver import Load, Server
from sidecar.replay.engine_stats import EngineStats
from sidecar.replay.logged import search_request
from tests.bench.archive import Archive
from tests.bench.cells import Entrant, Part, settle
from tests.bench.contenders import started
from tests.bench.content_site import Site
from tests.bench.corpus import documents
from tests.bench.retrieval import Retrieval
from tests.bench.shop import Shop
from tests.bench.tables import markdown, shares_of
from tests.bench.workloads import SHAPES, Cell, Search
from tests.support.http import ndjson

DEPLOYMENTS = [f"{name}/{mode}" for mode in ("reads", "paced") for name in ("shop", "site", "retrieval", "tenants")]
DEPLOYMENTS += [f"{name}/writes" for name in ("shop", "site", "retrieval", "archive")]
_TURNS = 3
_SEARCHES_A_TURN = 1500
_SECONDS_A_PACED_TURN = 12
_HEADER = ("searches", "contender", "no request", "engine CPU, ms", "own CPU, ms", "mean, ms", "p99, ms")
_HEADER += ("engine CPU", "total CPU", "mean latency", "p99", "wrong")


class Tenants:
    """One index of three shards. Each of 200 tenants, of whom a few are large, has an alias that filters and routes."""

    searches_a_second, warm_up = 50, 10_000
    _COUNT, _DOCUMENTS = 200, 60_000

    def __init__(self, data):
        self._data, self._names = data, [f"tenant-{number}" for number in range(self._COUNT)]
        self._weights = list(accumulate(1 / rank for rank in range(1, self._COUNT + 1)))
        fields = {"title": {"type": "text"}, "body": {"type": "text"}, "tenant": {"type": "keyword"}}
        aliases = {name: {"filter": {"term": {"tenant": name}}, "routing": name} for name in self._names}
        settings = {"number_of_shards": 3, "number_of_replicas": 0}
        self.indices = {"shared": {"settings": settings, "mappings": {"properties": fields}, "aliases": aliases}}

    def documents(self):
        rng = random.Random(1)
        for number, article in enumerate(islice(documents(self._data), self._DOCUMENTS)):
            (tenant,) = rng.choices(self._names, cum_weights=self._weights)
            yield tenant, number, {"title": article["title"], "body": article["body"], "tenant": tenant}

    def searches(self):
        rng = random.Random(2)
        for entry in Cell("trec-2006", "", "").entries(self._data, None):
            (tenant,) = rng.choices(self._names, cum_weights=self._weights)
            yield Search("highlights", tenant, SHAPES["highlights"] | {"query": {"match": {"body": entry.words}}})


def deployment_of(name, data, scale=1, file=None):
    """`file` is a module whose `DEPLOYMENTS` has other definitions, by name."""
    if file is not None:
        module = importlib.util.module_from_spec(spec := importlib.util.spec_from_file_location("deployments", file))
        spec.loader.exec_module(module)
        return module.DEPLOYMENTS[name]()
    if name in ("tenants", "archive"):
        return (Tenants if name == "tenants" else Archive)(data)
    return {"shop": Shop, "site": Site, "retrieval": Retrieval}[name](data, scale)


async def race(cell, session, admin, names, deployment):
    """Gives a table. The first name is `direct`."""
    engine, is_paced = Server(admin.url, session), cell.endswith("paced")
    await asyncio.to_thread(fill, admin, deployment)
    await settle(engine, ",".join(deployment.indices))
    load, stream = Load(1, deployment.searches_a_second if is_paced else None), deployment.searches()
    count = deployment.searches_a_second * _SECONDS_A_PACED_TURN if is_paced else _SEARCHES_A_TURN
    with ExitStack() as stack:
        entrants = [Entrant(name, stack.enter_context(started(name, admin.url, "reads")), session) for name in names]
        warm_up = list(map(request_of, islice(stream, deployment.warm_up)))
        for entrant in entrants:
            stack.callback(entrant.contender.resume)
            await entrant.take_turn(Part(), warm_up if entrant.contender.pid else warm_up[::3], Load(1))
        for turn in range(_TURNS):
            for kind, requests in _by_kind(islice(stream, count)).items():
                await _take_turns(entrants, turn, kind, requests, load, EngineStats(engine))
        rows = [entrant.row("reads") for entrant in entrants]
    direct = rows[0]["parts"]
    lines = [
        [kind, row["contender"], *shares_of(row["parts"][kind], direct[kind]), row["wrong"]]
        for kind in direct
        for row in rows
    ]
    return markdown(_HEADER, lines)


async def _take_turns(entrants, turn, kind, requests, load, stats):
    answers, first = {}, turn % len(entrants)
    for entrant in entrants[first:] + entrants[:first]:
        part, before = entrant.parts.setdefault(kind, Part()), await stats.read()
        answers[entrant] = await entrant.take_turn(part, requests, load)
        part.phase.add_work(before, await stats.read())
    for entrant in entrants[1:]:
        for number, answer in answers[entrant].items():
            entrant.verdicts.judge(answers[entrants[0]][number], answer)


def _by_kind(searches):
    requests = defaultdict(list)
    for search in searches:
        requests[search.kind].append(request_of(search))
    return dict(sorted(requests.items()))


def request_of(search):
    return search_request(f"/{search.target}/_search", json.dumps(search.body).encode())


def fill(client, deployment, *, will_be_written=False):
    """Unless an earlier run has, and has not written since."""
    names = ",".join(deployment.indices)
    mappings = client.send("GET", f"/{names}/_mapping")
    mark = {} if will_be_written else {type(deployment).__module__: len(getattr(deployment, "articles", ()))}
    if (
        mark
        and mappings.status == 200
        and all(each["mappings"].get("_meta") == mark for each in mappings.json.values())
    ):
        return
    client.ok("DELETE", f"/{names}?ignore_unavailable=true")
    for name, definition in deployment.indices.items():
        client.ok("PUT", f"/{name}", definition)
    every = deployment.documents()
    while batch := list(islice(every, 200 if isinstance(deployment, Archive) else 2000)):
        lines = (line for index, key, source in batch for line in ({"index": {"_index": index, "_id": key}}, source))
        assert not client.ok("POST", "/_bulk?filter_path=errors", ndjson(lines)).json["errors"]
    client.ok("PUT", f"/{names}/_mapping", {"_meta": mark})
    client.ok("POST", f"/{names}/_refresh")
