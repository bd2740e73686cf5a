"""The commonest templates of a log, and what keeps each from being composed."""

from sidecar.advice.topic import Topic
from sidecar.advice.traffic import Traffic
from sidecar.telemetry.template_tally import (
    BY_THE_ENGINE,
    COMPOSED_HERE,
    FROM_THE_CACHE,
    merged,
    remedies_for,
    table_of,
)

_MAX_LISTED = 200
_COMPOSABLE = "composable"


def advise_templates(traffic: Traffic) -> Topic:
    seen, is_timed = set(), any(asked.engine_seconds is not None for asked in traffic.asked)
    for search in traffic.asked:
        way = FROM_THE_CACHE if search.key in seen else _COMPOSABLE if search.is_composable else BY_THE_ENGINE
        search.row.served[way] = search.row.served.get(way, 0) + 1
        if search.engine_seconds is not None or not is_timed:
            search.row.note_engine(search.engine_seconds or 0.0 if is_timed else 1.0)
        seen.add(search.key)
    rows = merged(traffic.rows.values())
    total = sum(row.direct_seconds for row in rows) or 1
    commonest = [
        {
            "template": row.outline,
            "served": {COMPOSED_HERE if way == _COMPOSABLE else way: count for way, count in row.served.items()},
            "share": row.direct_seconds / total,
            "obstacle": "; ".join(row.all_obstacles),
        }
        for row in rows[:_MAX_LISTED]
    ]
    findings = [
        "Composable means that nothing in the search or the mapping is in the way. Writes and memory decide the rest."
        if traffic.knows_mappings
        else "Composable means only that nothing in the search itself is in the way. Add --upstream to check mappings."
    ]
    findings += ['"From the cache" counts every repeat, as if nothing were written in between.']
    findings += ["The log has no times, so each search counts alike in the share of engine time."] * (not is_timed)
    table = table_of(rows, is_timed=is_timed)
    return Topic("templates", "Slowest templates", {"commonest": commonest}, table, findings + remedies_for(rows))
