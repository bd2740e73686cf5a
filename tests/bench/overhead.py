"""What standing in between costs: the rate of hits, the latency added to other searches, and bulk indexing."""

import asyncio
import json
import os
import random
import re
import tempfile
import time
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from statistics import median

from msgspec.structs import replace

from sidecar.replay.driver import Load, Server
from sidecar.replay.engine_stats import EngineStats
from sidecar.replay.records import search_request
from sidecar.search.messages import Request
from tests.bench.contenders import program, started
from tests.bench.corpus import MAPPINGS, documents
from tests.bench.tables import markdown
from tests.bench.workloads import Cell

_LUA = """
local requests, at = {}, 0
function init(arguments)
  for body in io.lines(arguments[2]) do
    requests[#requests + 1] = wrk.format("POST", arguments[1], {["Content-Type"] = "application/json"}, body)
  end
end
function request() at = at % #requests + 1; return requests[at] end
"""
_TURNS, _SECONDS_A_TURN = 2, 3
_UNCACHED = (("Cache-Control", "no-cache"),)


async def hits(session, engine_url, index, data):
    return await _hit_table(session, engine_url, index, data, ["request-cache", "nginx", "varnish", "sidecar"], [500])


async def entries(session, engine_url, index, data):
    return await _hit_table(session, engine_url, index, data, ["plain"], [2000, 20_000])


async def _hit_table(session, engine_url, index, data, names, counts):
    """Each proxy is held to one core, and wrk to another. The engine has them all."""
    asked = list(dict.fromkeys(Cell("trec-2005", "highlights", "").requests(data, index, None)))
    rates, searches, stats = {}, {}, EngineStats(Server(engine_url, session))
    with ExitStack() as stack:
        runs = {(name, n): stack.enter_context(started(name, engine_url, "reads")) for name in names for n in counts}
        for (_, count), contender in runs.items():
            spelt = (replace(each, url=each.url + contender.query_string) for each in asked[:count])
            await Server(contender.url, session).drive(spelt, Load(), lambda *_: None)
            contender.hold_to_core(min(os.sched_getaffinity(0)))
        for _ in range(_TURNS):
            for key, contender in runs.items():
                before, rate = await stats.read(), await _wrk(contender, asked[: key[1]])
                rates[key] = rates.get(key, 0) + rate / _TURNS
                searches[key] = searches.get(key, 0) + (await stats.read()).shard_searches - before.shard_searches
        first = next(iter(rates.values()))
        rows = [
            (*key, f"{rate:,.0f}", f"{rate / first:.2f}", runs[key].memory_mb(), searches[key])
            for key, rate in rates.items()
        ]
    return markdown(("contender", "pages", "hits a second", "of the first", "proxy MB", "engine searches"), rows)


async def _wrk(contender, requests):
    with tempfile.TemporaryDirectory() as folder:
        script, bodies = Path(folder, "script.lua"), Path(folder, "bodies")
        await asyncio.to_thread(script.write_text, _LUA)
        await asyncio.to_thread(bodies.write_bytes, b"\n".join(request.body for request in requests))
        command = ["taskset", "-c", str(max(os.sched_getaffinity(0))), program("wrk", "wrk"), "-t1", "-c16"]
        command += [
            f"-d{_SECONDS_A_TURN}s",
            "-s",
            script,
            contender.url,
            "--",
            requests[0].url + contender.query_string,
        ]
        process = await asyncio.create_subprocess_exec(*command, bodies, stdout=asyncio.subprocess.PIPE)
        report = (await process.communicate())[0].decode()
    assert "Non-2xx" not in report and "Socket errors" not in report, report
    return float(re.search(r"Requests/sec:\s*([\d.]+)", report)[1])


async def latency(session, engine_url, index, data):
    """One request at a time, of queries that never repeat. Each goes every way, in turns of 25, in a random order."""
    requests, rng = list(dict.fromkeys(Cell("trec-2006", "sources", "").requests(data, index, 1000))), random.Random(1)
    ways = {"direct": (), "nginx": (), "relay": (), "plain, bypass": _UNCACHED, "plain, miss": (), "sidecar, miss": ()}
    seconds = {way: [] for way in ways}
    with ExitStack() as stack:
        urls = {way: stack.enter_context(started(way.partition(",")[0], engine_url, "reads")).url for way in ways}
        for start in range(0, len(requests), 25):
            for way in rng.sample(list(ways), len(ways)):
                for request in requests[start : start + 25]:
                    exchange = await Server(urls[way], session, ways[way]).exchange(request)
                    assert exchange.reply.status == 200, exchange.reply.body
                    seconds[way].append(None if exchange.served.startswith("hit") else exchange.seconds)
    direct, half = seconds.pop("direct"), len(requests) // 2
    added = {
        way: median(ours - theirs for ours, theirs in zip(each[half:], direct[half:], strict=True) if ours)
        for way, each in seconds.items()
    }
    rows = [(way, f"{1000 * more:.2f}", f"{more / added['relay']:.2f}") for way, more in added.items()]
    return markdown(("way", f"ms added to the engine's {1000 * median(direct[half:]):.2f}", "of the relay's"), rows)


async def bulk(session, engine_url, index, data):
    """Requests of 1,000 documents. Each goes both ways, into an index for each way, and the first few are not timed."""
    articles, engine = list(islice(documents(data), 30_000)), Server(engine_url, session)
    lines = [json.dumps({"index": {"_id": each.pop("_id")}}) + "\n" + json.dumps(each) + "\n" for each in articles]
    seconds = {"direct": [], "sidecar": []}
    with started("sidecar", engine_url, "writes") as sidecar:
        servers = {"direct": engine, "sidecar": Server(sidecar.url, session)}
        for way in seconds:
            await engine.exchange(Request("DELETE", f"/{index}-bulk-{way}", (), b""))
            settings = {"mappings": MAPPINGS, "settings": {"number_of_replicas": 0, "refresh_interval": -1}}
            await engine.exchange(
                replace(search_request(f"/{index}-bulk-{way}", json.dumps(settings).encode()), method="PUT")
            )
        for turn, start in enumerate(range(0, len(lines), 1000)):
            body = "".join(lines[start : start + 1000]).encode()
            for way in sorted(seconds, reverse=bool(turn % 2)):
                began = time.monotonic()
                reply = (await servers[way].exchange(search_request(f"/{index}-bulk-{way}/_bulk", body))).reply
                seconds[way].append(time.monotonic() - began)
                assert b'"errors":false' in reply.body[:100], reply.body[:500]
        for way in seconds:
            await engine.exchange(Request("DELETE", f"/{index}-bulk-{way}", (), b""))
    rates = {way: 1000 / median(each[10:]) for way, each in seconds.items()}
    rows = [(way, f"{rate:,.0f}", f"{rate / rates['direct']:.2f}") for way, rate in rates.items()]
    return markdown(("way", "documents a second, at the median", "of direct"), rows)


OVERHEADS = {f"overhead/{measure.__name__}": measure for measure in (hits, latency, bulk, entries)}
