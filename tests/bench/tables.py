"""Kept cells as a Markdown table, and as a plot."""

from sidecar.telemetry.plots import lines as line_plot
from tests.bench.contenders import PEERS

_HEADER = (
    *("contender", "part", "no request", "engine CPU, ms", "own CPU, ms", "mean, ms", "p99, ms"),
    *("engine CPU", "total CPU", "mean latency", "p99", "engine time by the status page", "own MB"),
)


def markdown(header, rows):
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in (header, ["---"] * len(header), *rows))


def cell_plot(kept):
    direct = kept["rows"][0]["slices"]
    series = {
        row["contender"]: [
            (sent, round(cpu / usual, 3)) for (sent, cpu), (_, usual) in zip(row["slices"], direct, strict=True)
        ]
        for row in kept["rows"]
    }
    return line_plot(series, f"searches from cold, {kept['cell']}", "engine CPU, as a share of direct") + "\n"


def cell_table(kept):
    """The columns without a unit are shares of direct."""
    rows, is_paged = kept["rows"], kept["cell"].startswith(("excite", "sessions"))
    verdict, lines = "wrong of those checked, and stale" if "stale" in rows[0] else "wrong", []
    for name in filter(rows[0]["parts"].__contains__, ("first quarter", "second half")):
        for row in rows:
            part, errors = row["parts"][name], sum(each["errors"] for each in row["parts"].values())
            shown = f"{share:.2f}" if (share := part.get("status_page_share")) else ""
            line = [row["contender"], name, *shares_of(part, rows[0]["parts"][name]), shown, row["memory_mb"]]
            stale = f" of {row['checked']:,}, {row['stale']}" if "stale" in row else ""
            line.append(f"{row['wrong']}{stale}" + (f" (and {errors} errors)" if errors else ""))
            lines.append(line + [f"{part['later_page_hits']:.0%}", f"{part['first_page_p50_ms']:.2f}"] * is_paged)
    header = (*_HEADER, f"{verdict}, in all parts", *("later pages hit", "page one p50") * is_paged)
    parts = rows[-1]["parts"]
    title = f"`{kept['cell']}` on `{kept['index']}`, {sum(part['requests'] for part in parts.values()):,} requests"
    title += f", {parts['second half']['requests_per_second']:.0f} a second:" if kept["cell"].endswith("paced") else ":"
    return f"{title}\n\n{markdown(header, lines)}\n"


def summary_table(cells):
    """A line for each sidecar in each cell, with the peers of that cell beside it."""
    lines, peers = [], []
    for kept in (each for each in cells if each["rows"]):
        direct, *rows = kept["rows"]
        usual, peers = direct["parts"]["second half"], [row for row in rows if row["contender"] in PEERS]
        for row in (each for each in rows if each["metrics"]):
            part = row["parts"]["second half"]
            hits, *_, p99 = shares_of(part, usual)
            lines.append(
                [
                    " ".join(f"`{each}`" for each in (kept["cell"], *row["contender"].split(":")[1:])),
                    f"{usual['engine_cpu_ms_per_request']:.1f}; {usual['latency_ms']['mean']:.1f} ms",
                    f"**{_entry(row, usual)}**",
                    *(_entry(peer, usual) for peer in peers),
                    *(p99, hits, f"{part['status_page_share']:.2f}", f"{row['memory_mb']} MB"),
                ]
            )
    own = "sidecar's p99", "needed no request", "engine time by the status page", "sidecar's memory"
    return markdown(("cell", "direct: CPU; latency", "sidecar", *(peer["contender"] for peer in peers), *own), lines)


def _entry(row, direct):
    *_, engine, total, mean, _ = shares_of(row["parts"]["second half"], direct)
    failed = max(row["parts"]["second half"]["errors"] - direct["errors"], 0)
    faults = {"wrong": row["wrong"], "stale": row.get("stale"), "failed": failed}
    return ", ".join([f"{engine} / {total} / {mean}", *(f"{count} {kind}" for kind, count in faults.items() if count)])


def shares_of(part, direct):
    engine, own, latency = part["engine_cpu_ms_per_request"], part["proxy_cpu_ms"], part["latency_ms"]
    usual = direct["engine_cpu_ms_per_request"]
    shares = engine / usual, (engine + own) / usual, *(latency[n] / direct["latency_ms"][n] for n in ("mean", "p99"))
    return f"{part['hit_share']:.1%}", *(
        f"{each:.2f}" for each in (engine, own, latency["mean"], latency["p99"], *shares)
    )
