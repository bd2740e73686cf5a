"""A deployment while it is written to, straight at the engine and with the default refresh.

The sidecar is never suspended here, since it would then meet the writes of direct's turn all at once. What the writes
alone cost the engine is measured, and taken from both sides.
"""

import asyncio
import threading
import time
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager
from itertools import islice

from msgspec.structs import replace

from sidecar.replay.driver import Load, Server
from sidecar.replay.engine_stats import EngineStats
from tests.bench.cells import Entrant, Part
from tests.bench.contenders import TTL_SECONDS, started
from tests.bench.deployments import fill, request_of
from tests.bench.tables import markdown, shares_of
from tests.support.http import ndjson

_TURNS, _COMPARED = 3, 100
# In seconds: a turn, what is sent before it, the writes alone, and their rest before answers are compared.
_TURN, _LEAD_IN, _WRITES_ALONE, _REST = 12, 3, 5, 2
_HEADER = ("contender", "no request", "engine CPU, ms", "own CPU, ms", "mean, ms", "p99, ms")
_HEADER += (
    "engine CPU",
    "total CPU",
    "mean latency",
    "p99",
    "engine time by the status page",
    "hits shown here",
    "own MB",
    "wrong",
)
_KINDS_HEADER = ("searches", "contender", "no request", "not ranked by the engine", "approximate", "mean, ms")
_NOT_RANKED = ("composed", "prefetched")


@contextmanager
def being_written(send, deployment):
    """Gives an event. The writes rest while that is clear."""
    may_write, has_ended = threading.Event(), threading.Event()

    def write():
        for lines in deployment.writes():
            may_write.wait()
            began = time.monotonic()
            send("POST", "/_bulk", ndjson(lines))
            if has_ended.wait(began + 1 / deployment.writes_a_second - time.monotonic()):
                return

    may_write.set()
    (thread := threading.Thread(target=write)).start()
    try:
        yield may_write
        assert thread.is_alive(), "the writes have stopped"
    finally:
        has_ended.set()
        may_write.set()
        thread.join()


class _RunningEntrant(Entrant):
    def __init__(self, name, contender, session):
        super().__init__(name, contender, session)
        self.part = self.parts["second half"] = Part()
        self.kinds, self.counted = defaultdict(Counter), Counter()

    def request_of(self, search):
        request = request_of(search)
        return replace(request, url=request.url + self.contender.query_string)

    async def take_paced_turn(self, lead_in, searches, load, stats):
        def note(number, answer):
            self.part.add(answer)
            is_hit = answer.served.startswith("hit")
            self.kinds[searches[number].kind].update(
                searches=1,
                hits=is_hit,
                unranked=is_hit or answer.served.endswith(_NOT_RANKED),
                approximate=bool(answer.approximate),
                ms=1000 * answer.seconds,
            )

        await self.server.drive(map(self.request_of, lead_in), load, lambda *_: None)
        self.counted.subtract(self._metrics())
        before, own, began = await stats.read(), self.contender.cpu_seconds(), time.monotonic()
        await self.server.drive(map(self.request_of, searches), load, note)
        self.part.phase.add_work(before, await stats.read())
        self.part.proxy_seconds += self.contender.cpu_seconds() - own
        self.part.phase.seconds += time.monotonic() - began
        self.counted.update(self._metrics())
        self.part.shown_direct, self.part.shown_actual = (
            self.counted[f"engine_{each}_seconds_total"] for each in ("direct", "actual")
        )
        self.most_memory_mb = max(self.most_memory_mb, self.contender.memory_mb())

    def _metrics(self):
        return {name.removeprefix("sidecar_"): float(value) for name, value in self.contender.metrics().items()}

    def share_shown_here(self):
        """Of the assembled hits, those that the engine did not show."""
        shown = sum(count for name, count in self.counted.items() if name.startswith("hits_shown_total"))
        return 1 - self.counted['hits_shown_total{source="engine"}'] / shown if shown else 0

    def by_kind(self):
        for kind, each in sorted(self.kinds.items()):
            shares = (f"{each[name] / each['searches']:.0%}" for name in ("hits", "unranked", "approximate"))
            yield kind, self.name, *shares, f"{each['ms'] / each['searches']:.2f}"

    def row_without(self, writes_ms_a_second):
        row, phase = self.row("paced"), self.part.phase  # Stale answers are not counted apart here.
        of_writes = writes_ms_a_second * phase.seconds / phase.latencies.count
        row["parts"]["second half"]["engine_cpu_ms_per_request"] -= of_writes
        return row | {"shown_here": self.share_shown_here()}


async def race_under_writes(session, admin, names, deployment):
    """Gives its rows, and a table. The first name is `direct`."""
    await asyncio.to_thread(fill, admin, deployment, will_be_written=True)
    engine, stream, rate = Server(admin.url, session), deployment.searches(), deployment.searches_a_second
    stats, writes_alone = EngineStats(engine), []
    with ExitStack() as stack:
        entrants = [
            _RunningEntrant(
                name, stack.enter_context(started(_with_budgets(name, deployment), admin.url, "writes")), session
            )
            for name in names
        ]
        may_write = stack.enter_context(being_written(admin.ok, deployment))
        await _warm_up(entrants, list(islice(stream, deployment.warm_up)), rate)
        for _ in range(_TURNS):
            lead_in, searches = (list(islice(stream, int(rate * seconds))) for seconds in (_LEAD_IN, _TURN))
            for entrant in reversed(entrants):
                await entrant.take_paced_turn(lead_in, searches, Load(1, rate), stats)
            writes_alone.append(await _engine_ms_a_second(stats))
            may_write.clear()
            await asyncio.sleep(_REST)
            for search in islice(stream, _COMPARED):
                expected = await engine.exchange(request_of(search))
                for entrant in entrants[1:]:
                    entrant.verdicts.judge(expected, await entrant.server.exchange(entrant.request_of(search)))
            may_write.set()
        rows = [each.row_without(min(writes_alone)) for each in entrants]
    by_kind = sorted((row for each in entrants for row in each.by_kind()), key=lambda row: row[0])
    lines = [_line(row, rows[0]) for row in rows]
    return {"rows": rows, "table": f"{markdown(_HEADER, lines)}\n\n{markdown(_KINDS_HEADER, by_kind)}"}


def _line(row, direct):
    part = row["parts"]["second half"]
    own_account = f"{share:.2f}" if (share := part["status_page_share"]) else "", f"{row['shown_here']:.0%}"
    shares = shares_of(part, direct["parts"]["second half"])
    return row["contender"], *shares, *own_account, row["memory_mb"], row["wrong"]


async def _warm_up(entrants, searches, rate):
    """A fifth keeps the JVM's code for direct searches compiled. A peer gets those that it would still hold."""
    direct, *others = entrants
    for number, search in enumerate(searches):
        is_recent = len(searches) - number <= rate * TTL_SECONDS["writes"]
        for entrant in [direct] * (not number % 5) + [each for each in others if is_recent or each.contender.admin_url]:
            await entrant.server.exchange(entrant.request_of(search))


def _with_budgets(name, deployment):
    """A contender's own settings come last, and so override the deployment's."""
    base, colon, own = name.partition(":")
    return base + getattr(deployment, "budgets", "") + colon + own if base in ("sidecar", "plain") else name


async def _engine_ms_a_second(stats):
    before, began = await stats.read(), time.monotonic()
    await asyncio.sleep(_WRITES_ALONE)
    return ((await stats.read()).cpu_ms - before.cpu_ms) / (time.monotonic() - began)
