"""`make bench`: the engine alone, a yardstick, other caches and the sidecar, on real query logs."""

import json
from fnmatch import fnmatch
from pathlib import Path

from sidecar.replay.driver import Load
from tests.bench.cells import CellRun
from tests.bench.contenders import PEERS, TECHNIQUES
from tests.bench.deployments import DEPLOYMENTS, deployment_of, race
from tests.bench.overhead import OVERHEADS
from tests.bench.stage import KEPT, parser_for, run_on_stage
from tests.bench.tables import cell_plot, cell_table, summary_table
from tests.bench.workloads import MATRIX, PAGING, RICHER, Cell
from tests.bench.written import race_under_writes
from tests.engines.secured import as_user
from tests.support.http import Client

ROUTINE = ["overhead/hits", "overhead/misses", "overhead/calls", "overhead/bulk", "trec-2005/sources/reads"]
ROUTINE += ["shop/reads", "site/reads", "retrieval/reads"]

parser = parser_for(__doc__)
parser.add_argument("cells", nargs="*", default=ROUTINE, help="patterns over LOG/SHAPE/MODE, such as '*' for all")
parser.add_argument(
    "--contenders",
    help=f"sidecar, and yardstick if its file is there; also {', '.join(PEERS[1:])}, plain, and sidecar:KEY=VALUE",
)
parser.add_argument("--deployments", type=Path, metavar="FILE.py", help="other definitions of shop, site and retrieval")
parser.add_argument("--scale", type=int, default=1, help="give a deployment so many times its documents")
parser.add_argument("--also", action="append", default=[], metavar="CELL=CONTENDER", help="one more, in that cell only")
parser.add_argument("--without", action="append", default=[], choices=TECHNIQUES, help="add the sidecar without this")
parser.add_argument("--limit", type=int, default=32_000, help="requests from the start of each log; 0 for all")
parser.add_argument("--concurrency", type=int, default=1, help="requests in flight")
parser.add_argument("--rate", type=float, help="measure the second half at this many a second")
parser.add_argument("--second-half-only", action="store_true", help="direct sits out the first half, for dear shapes")
parser.add_argument("--resume", action="store_true", help="show the cells that are kept already, and run the rest")
parser.add_argument("--plot", type=Path, metavar="FILE.svg", help="plot engine CPU along the whole log, from cold")
parser.add_argument("--summary", action="store_true", help="end with one table of all cells, as in docs/performance.md")
arguments = parser.parse_args()

every = [*OVERHEADS, *MATRIX, *RICHER, *PAGING, *DEPLOYMENTS]
names = [name for name in every if any(fnmatch(name, pattern) for pattern in arguments.cells)]
if not names:
    parser.error(f"no such cell. There are: {', '.join(every)}")
if arguments.plot and arguments.second_half_only:
    parser.error("--plot needs direct's first half too.")
without = [f"sidecar:{technique}.enabled=false" for technique in arguments.without]
usual = "yardstick,sidecar" if arguments.yardstick.is_file() else "sidecar"
usual_contenders = list(dict.fromkeys(["direct", *(arguments.contenders or usual).split(","), *without]))


def contenders_in(cell):
    return usual_contenders + [each.partition("=")[2] for each in arguments.also if each.startswith(f"{cell}=")]


async def run_cell(name, session, engine_url, index):
    contenders = contenders_in(name)
    if name in OVERHEADS:
        return {"table": await OVERHEADS[name](session, engine_url, index, arguments.data)}
    if name in DEPLOYMENTS:
        deployment = deployment_of(name.partition("/")[0], arguments.data, arguments.scale, arguments.deployments)
        admin = Client(engine_url, as_user("admin") if arguments.secured else {})
        racing = [each for each in contenders if each != "yardstick"]
        if name.endswith("/writes"):
            return await race_under_writes(session, admin, racing, deployment)
        return {"table": await race(name, session, admin, racing, deployment)}
    cell, load = Cell(*name.split("/")), Load(arguments.concurrency, arguments.rate)
    requests = cell.requests(arguments.data, index, arguments.limit or None)
    run = CellRun(session, engine_url, index, cell, requests, load)
    return {"rows": await run.run(contenders, second_half_only=arguments.second_half_only)}


async def benchmark(session, engine_url, index):
    (KEPT / "cells").mkdir(parents=True, exist_ok=True)
    cells = []
    for name in names:
        file = KEPT / "cells" / f"{index}-{name.replace('/', '-')}-{arguments.limit or 'all'}.json"
        if not (arguments.resume and file.exists()):
            measured = await run_cell(name, session, engine_url, index)
            file.write_text(json.dumps({"cell": name, "index": index, **measured}, indent=1))
        cells.append(kept := json.loads(file.read_text()))
        kept["rows"] = [row for row in kept.get("rows", ()) if row["contender"] in contenders_in(name)]
        print(f"`{name}`:\n\n{kept['table']}\n" if "table" in kept else cell_table(kept), flush=True)
        if arguments.plot and "table" not in kept:
            arguments.plot.write_text(cell_plot(kept))
    if arguments.summary:
        print(summary_table(cells))


run_on_stage(arguments, benchmark)
