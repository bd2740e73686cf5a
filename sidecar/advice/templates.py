"""The commonest templates of a log, and what keeps each from being composed."""

import time

from sidecar.advice.topic import Topic
from sidecar.advice.traffic import Traffic
from sidecar.search.cache_status import COMPOSED, HIT, MISS
from sidecar.telemetry.template_tally import TemplateTally, merged, table_of


def advise_templates(traffic: Traffic) -> Topic:
    tally, seen = TemplateTally(time.monotonic), set()
    is_timed = any(asked.engine_seconds for asked in traffic.asked)
    for search, _, _, seconds in traffic.asked:
        row = tally.row_of(search.template)
        obstacle = search.template.obstacle or "it reads the clock" * bool(search.period)
        row.count(HIT if search.key in seen else MISS if obstacle else COMPOSED)
        if seconds or not is_timed:
            row.note_engine(seconds or 1, obstacle)
        row.obstacle = obstacle
        seen.add(search.key)
    rows = merged(tally.rows.values())
    total = sum(row.direct_seconds for row in rows) or 1
    commonest = [
        {"template": row.outline, "served": row.served, "share": row.direct_seconds / total, "obstacle": row.obstacle}
        for row in rows
    ]
    findings = ["This is the best case. The index's mapping, writes and memory decide the rest."]
    findings += ["The log has no times, so each search counts alike in the share of engine time."] * (not is_timed)
    return Topic("templates", "Commonest templates", {"commonest": commonest}, table_of(rows), findings)
