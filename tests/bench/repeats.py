"""Highlighted repeats after a write to another document, against the engine alone."""

import json

from sidecar.replay.driver import Load, Server
from sidecar.replay.engine_stats import EngineStats
from sidecar.replay.logged import search_request
from tests.bench.cells import Entrant
from tests.bench.contenders import started
from tests.bench.stage import parser_for, run_on_stage
from tests.bench.tables import cell_table
from tests.bench.workloads import Cell

parser = parser_for(__doc__)
parser.add_argument("--queries", type=int, default=1500)
parser.add_argument("--contender", default="sidecar:composition.enabled=false")
parser.add_argument("--rounds", type=int, default=2)
arguments = parser.parse_args()


async def benchmark(session, engine_url, index):
    engine, load = Server(engine_url, session), Load(2)
    stats, asked = EngineStats(engine), Cell("trec-2005", "highlights", "").requests(arguments.data, index, None)
    requests = list(dict.fromkeys(asked))[: arguments.queries]
    with started("direct", engine_url, "reads") as alone, started(arguments.contender, engine_url, "reads") as sidecar:
        direct, proxied = Entrant("direct", alone, session), Entrant("sidecar", sidecar, session)
        await proxied.server.drive(iter(requests), load, lambda *_: None)
        for number in range(-1, arguments.rounds):
            other = json.dumps({"title": "Other", "body": f"Another document, number {number}."}).encode()
            await proxied.server.exchange(search_request(f"/{index}/_doc/other?refresh=true", other))
            if number < 0:  # Snippets are kept once a search has come again after a write.
                await proxied.server.drive(iter(requests), load, lambda *_: None)
                continue
            answers, expected = (
                await proxied.measure(requests, load, stats),
                await direct.measure(requests, load, stats),
            )
            for at, answer in answers.items():
                proxied.verdicts.judge(expected[at], answer)
        print(cell_table({"cell": "repeats", "index": index, "rows": [direct.row("reads"), proxied.row("reads")]}))


run_on_stage(arguments, benchmark)
