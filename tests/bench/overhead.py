"""What standing in between costs: the rate of hits, the time and CPU added to other searches, and bulk indexing."""

import asyncio
import json
import operator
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

from sidecar.query.messages import Request
from sidecar.replay.driver import Load, Server
from sidecar.replay.engine_stats import EngineStats
from sidecar.replay.logged import search_request
from tests.bench.calls import calls
from tests.bench.cells import settle
from tests.bench.contenders import has_yardstick, program, started
from tests.bench.corpus import MAPPINGS, documents
from tests.bench.tables import markdown
from tests.bench.workloads import Cell

# `wrk.format` orders the headers anew in each run, which no client does.
_LUA = r"""
local requests, at = {}, 0
local head = "POST %s HTTP/1.1\r\nHost: %s:%s\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n"
function init(arguments)
  for body in io.lines(arguments[2]) do
    requests[#requests + 1] = head:format(arguments[1], wrk.host, wrk.port, #body) .. body
  end
end
function request() at = at % #requests + 1; return requests[at] end
"""
_TURNS, _SECONDS_A_TURN = 2, 3
_UNCACHED = (("Cache-Control", "no-cache"),)


async def hits(session, engine_url, index, data, counts=(500,)):
    """Each proxy is held to one core, and wrk to another. The engine has them all."""
    names = "varnish", "nginx", "sidecar"
    asked = list(dict.fromkeys(Cell("trec-2005", "highlights", "").requests(data, index, None)))
    rates, searches, stats = {}, {}, EngineStats(Server(engine_url, session))
    await settle(Server(engine_url, session), index)
    with ExitStack() as stack:
        contenders = {name: stack.enter_context(started(name, engine_url, "reads")) for name in names}
        runs = {(name, count): contender for count in counts for name, contender in contenders.items()}
        for contender in contenders.values():
            # Twice, since the sidecar stores a composed answer at its second request.
            await Server(contender.url, session).drive(iter(asked[: max(counts)] * 2), Load(), lambda *_: None)
            # Then with wrk's own bytes, for long enough to send each page a few times at any rate.
            await _wrk(contender, asked[: max(counts)], _SECONDS_A_TURN + max(counts) // 2000)
            contender.hold_to_core(min(os.sched_getaffinity(0)))
        for _ in range(_TURNS):
            for key, contender in runs.items():
                before, rate = await stats.read(), await _wrk(contender, asked[: key[1]])
                rates[key] = rates.get(key, 0) + rate / _TURNS
                searches[key] = searches.get(key, 0) + (await stats.read()).shard_searches - before.shard_searches
        rows = [
            (*key, f"{rate:,.0f}", f"{rate / rates['varnish', key[1]]:.2f}", runs[key].memory_mb(), searches[key])
            for key, rate in rates.items()
        ]
    return markdown(("contender", "pages", "hits a second", "of Varnish", "proxy MB", "engine searches"), rows)


async def entries(session, engine_url, index, data):
    return await hits(session, engine_url, index, data, (20_000,))


async def _wrk(contender, requests, seconds=_SECONDS_A_TURN):
    with tempfile.TemporaryDirectory() as folder:
        script, bodies = Path(folder, "script.lua"), Path(folder, "bodies")
        await asyncio.to_thread(script.write_text, _LUA)
        await asyncio.to_thread(bodies.write_bytes, b"\n".join(request.body for request in requests))
        command = ["taskset", "-c", str(max(os.sched_getaffinity(0))), program("wrk", "wrk"), "-t1", "-c16"]
        command += [
            f"-d{seconds}s",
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


async def misses(session, engine_url, index, data):
    """Phrases with a `min_score`, which are not composed, and never repeat. Each goes every way, in turns of 100."""
    logged = dict.fromkeys(Cell("trec-2006", "sources", "").requests(data, index, 4000))
    requests = [
        replace(each, body=each.body.replace(b'"query":{"match"', b'"min_score":0,"query":{"match_phrase"', 1))
        for each in logged
    ]
    ways = {"direct": (), "nginx": (), "sidecar, bypass": _UNCACHED, "sidecar, miss": ()}
    ways |= {"yardstick-relay": ()} if has_yardstick() else {}
    seconds, rng = {way: [] for way in ways}, random.Random(1)
    with ExitStack() as stack:
        runs = {way: stack.enter_context(started(way.partition(",")[0], engine_url, "reads", index)) for way in ways}
        before = {way: contender.cpu_seconds() for way, contender in runs.items()}
        for start in range(0, len(requests), 100):
            for way in rng.sample(list(ways), len(ways)):
                for request in requests[start : start + 100]:
                    exchange = await Server(runs[way].url, session, ways[way]).exchange(request)
                    assert exchange.reply.status == 200 and not exchange.served.startswith("hit"), exchange
                    seconds[way].append(exchange.seconds)
        cpu = {way: (contender.cpu_seconds() - before[way]) / len(requests) for way, contender in runs.items()}
    direct = seconds.pop("direct")
    added = {way: median(map(operator.sub, each, direct)) for way, each in seconds.items()}
    relay = cpu.get("yardstick-relay")
    rows = [
        (way, f"{1000 * more:.2f}", f"{1000 * cpu[way]:.2f}", f"{cpu[way] / relay:.2f}" if relay else "")
        for way, more in added.items()
    ]
    return markdown(
        ("way", f"ms added to the engine's {1000 * median(direct):.2f}", "own CPU, ms", "of the relay's"), rows
    )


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


OVERHEADS = {f"overhead/{measure.__name__}": measure for measure in (hits, misses, calls, bulk, entries)}
