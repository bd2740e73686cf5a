"""Kept cells as a Markdown table, and as a plot."""

from sidecar.telemetry.plots import lines as line_plot

_HEADER = "contender", "hits", "engine CPU, ms", "of direct", "proxy CPU, ms", "proxy MB", "mean, ms", "p50", "p99"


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
    rows = kept["rows"]
    direct, last = rows[0]["engine_cpu_ms_per_request"], "stale" if "stale" in rows[0] else "wrong"
    lines = [
        (
            row["contender"],
            f"{row['hit_share']:.1%}",
            f"{row['engine_cpu_ms_per_request']:.2f}",
            f"{row['engine_cpu_ms_per_request'] / direct:.2f}",
            f"{row['proxy_cpu_ms']:.2f}",
            row["memory_mb"],
            *(f"{row['latency_ms'][name]:.2f}" for name in ("mean", "p50", "p99")),
            f"{row[last]}" + (f" (and {row['errors']} errors)" if row["errors"] else ""),
        )
        for row in rows
    ]
    header = (*_HEADER, last)
    if kept["cell"].startswith(("excite", "sessions")):
        header += ("later pages hit", "page one p50")
        lines = [
            (*line, f"{row['later_page_hits']:.0%}", f"{row['first_page_p50_ms']:.2f}")
            for line, row in zip(lines, rows, strict=True)
        ]
    title = f"`{kept['cell']}` on `{kept['index']}`, {rows[0]['requests']:,} requests measured"
    title += f", {rows[0]['requests_per_second']:.0f} a second:" if kept["cell"].endswith("paced") else ":"
    return f"{title}\n\n{markdown(header, lines)}\n"
