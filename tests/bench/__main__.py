"""`make bench`: the engine alone, its request cache, nginx, Varnish and the sidecar, on real query logs."""

import json
from fnmatch import fnmatch

from sidecar.replay.driver import Load
from tests.bench.cells import CellRun
from tests.bench.contenders import PEERS, TECHNIQUES
from tests.bench.stage import KEPT, parser_for, run_on_stage
from tests.bench.tables import cell_table
from tests.bench.workloads import MATRIX, PAGING, Cell

ROUTINE = ["trec-2005/*/reads", "trec-2006/sources/reads", "excite/sources/reads", "trec-2005/highlights/writes"]

parser = parser_for(__doc__)
parser.add_argument("cells", nargs="*", default=ROUTINE, help="patterns over LOG/SHAPE/MODE, such as '*' for all")
parser.add_argument("--contenders", default=",".join([*PEERS, "sidecar"]), help="also plain, and sidecar:KEY=VALUE")
parser.add_argument("--without", action="append", default=[], choices=TECHNIQUES, help="add the sidecar without this")
parser.add_argument("--limit", type=int, default=4000, help="requests from the start of each log; 0 for all")
parser.add_argument("--seconds", type=int, default=10, help="how long to measure under writes")
parser.add_argument("--concurrency", type=int, default=2)
parser.add_argument("--rate", type=float, help="measure reads at this many a second")
parser.add_argument("--resume", action="store_true", help="show the cells that are kept already, and run the rest")
arguments = parser.parse_args()

cells = [
    Cell(*name.split("/")) for name in MATRIX + PAGING if any(fnmatch(name, pattern) for pattern in arguments.cells)
]
if not cells:
    parser.error(f"no such cell. There are: {', '.join(MATRIX + PAGING)}")
without = [f"sidecar:{technique}.enabled=false" for technique in arguments.without]
contenders = list(dict.fromkeys(["direct", *arguments.contenders.split(","), *without]))


async def benchmark(session, engine_url, index):
    (KEPT / "cells").mkdir(parents=True, exist_ok=True)
    for cell in cells:
        file = KEPT / "cells" / f"{index}-{str(cell).replace('/', '-')}-{arguments.limit or 'all'}.json"
        if not (arguments.resume and file.exists()):
            requests = cell.requests(arguments.data, index, arguments.limit or None)
            load = Load(arguments.concurrency, arguments.rate)
            run = CellRun(session, engine_url, index, cell, requests, load, arguments.seconds)
            rows = await run.run(contenders)
            file.write_text(json.dumps({"cell": str(cell), "index": index, "rows": rows}, indent=1))
        print(cell_table(json.loads(file.read_text())), flush=True)


run_on_stage(arguments, benchmark)
