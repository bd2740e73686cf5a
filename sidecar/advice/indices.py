"""What will be composed on an index. It puts a small search on each field to the code that serves searches."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping

from sidecar.cluster.findings import Finding
from sidecar.config.settings import Settings
from sidecar.freshness.tokens import ClusterSettings, IndexMetadata, Resolution
from sidecar.freshness.watch import Rules
from sidecar.pipeline.rank.obstacles import Indices, obstacles_of
from sidecar.query.bypass import Bypass, Reason
from sidecar.query.parse import parse_search
from sidecar.query.schema import Schema, TextField
from sidecar.query.strict_json import Json, encode
from sidecar.query.targets import Target

_MAX_LISTED = 12
_MAX_INDICES = 100
_TEXT_TYPES = ("text", "search_as_you_type", "match_only_text")
_HOLDERS = ("object", "nested")

Search = Callable[[str], dict[str, Json]]


def describe_indices(
    indices: Iterable[IndexMetadata], cluster: ClusterSettings, settings: Settings
) -> Iterator[Finding]:
    """Indices of which the same holds are described together."""
    alike: dict[tuple[Finding, ...], list[str]] = {}
    shown = [each for each in indices if each.is_open]
    if not shown:
        yield Finding("note", "no open index was found, so nothing is said of mappings")
    for index in shown[:_MAX_INDICES]:
        alike.setdefault(tuple(_describe(index, cluster, settings)), []).append(index.name)
    for findings, names in alike.items():
        yield Finding("index", f"{_listed(names)}: what the sidecar computes (yes), and leaves to the engine (no)")
        yield from findings or [Finding("  note", "it has no fields yet")]
    if len(shown) > _MAX_INDICES:
        yield Finding("note", f"only the first {_MAX_INDICES} indices are described. Choose others with --index")


def _describe(index: IndexMetadata, cluster: ClusterSettings, settings: Settings) -> Iterator[Finding]:
    schema = index.schema
    resolution = Resolution((index,), b"", None, {} if schema.obstacle else {index.name: schema})
    rules = Rules(settings, Target(index.name), resolution)
    if rules.bypass:
        yield Finding("  no", f"its searches will bypass ({rules.bypass}). {rules.bypass.remedy}")
        return
    if schema.obstacle:
        yield Finding("  no", f"only whole answers will be cached, as {schema.obstacle}")
        return
    indices, reloadable = Indices(resolution, cluster, rules), frozenset[str]().union(*rules.unseen_reloads)
    if reloadable:
        why = Reason.RELOADABLE
        yield Finding("  no", f"text searches of {_listed(sorted(reloadable))} will bypass ({why}). {why.remedy}")
    texts = [name for name, kind in schema.field_types.items() if kind in _TEXT_TYPES and name not in reloadable]
    values = [name for name, kind in schema.field_types.items() if kind not in (*_TEXT_TYPES, *_HOLDERS)]
    composed, findings = _try("text searches", texts, lambda name: _text_search(name, schema), indices)
    yield from findings
    yield from _on_analysis({name: schema.text_fields[name] for name in composed})
    yield from _on_writes(composed, index, rules)
    yield from _try("highlights", composed, _highlighted, indices)[1]
    yield from _try("facets", values, lambda name: _faceted(name, schema), indices)[1]
    yield from _try("sorts", [name for name in values if not schema.nested_path_of(name)], _sorted, indices)[1]


def _try(what: str, fields: list[str], search: Search, indices: Indices) -> tuple[list[str], list[Finding]]:
    """Gives the fields with which it needs no request, and the findings."""
    free, refused = list[str](), dict[tuple[str, str], list[str]]()
    types = indices.resolution.indices[0].schema.field_types
    for name in fields:
        obstacles = _obstacles(search(name), indices)
        free += [] if obstacles else [name]
        for obstacle, remedy in obstacles.items():
            refused.setdefault(
                (re.sub(rf"(?<=on |of ){re.escape(name)}(?=,| |$)", f"this {types[name]} field", obstacle), remedy), []
            ).append(name)
    findings = [Finding("  yes", f"{what}: {_listed(free)}")] if free else []
    return free, findings + [
        Finding("  no", f"{what}: {_listed(names)} ({obstacle}). {_unless_circular(remedy)}".strip())
        for (obstacle, remedy), names in refused.items()
    ]


def _obstacles(body: dict[str, Json], indices: Indices) -> dict[str, str]:
    try:
        template = parse_search("_search", indices.resolution.indices[0].name, "", encode(body)).template
    except Bypass as bypass:
        return {str(bypass): bypass.reason.remedy}
    found = obstacles_of(template, indices)
    return {str(each): each.remedy for each in (*found.of_ranking, *(each for _, each in found.of_parts))}


def _unless_circular(remedy: str) -> str:
    return "" if "sidecar check" in remedy or '"highlight":' in remedy else remedy


def _on_analysis(fields: Mapping[str, TextField]) -> Iterator[Finding]:
    by_text = [name for name, each in fields.items() if not each.is_plain and each.splitting is None]
    by_rules = [name for name, each in fields.items() if not each.is_plain and each.splitting is not None]
    if by_rules:
        unless = "as with synonyms of several words or with markup"
        yield Finding(
            "  note",
            f"in {_listed(by_rules)}, a new text takes a light request if its words affect each other, {unless}",
        )
    if by_text:
        yield Finding("  note", f"in {_listed(by_text)}, each new text takes a light request for its analysis")


def _on_writes(fields: list[str], index: IndexMetadata, rules: Rules) -> Iterator[Finding]:
    if fields and (index.replicates_segments or not rules.follow):
        why = "it uses segment replication" if rules.follow else "`composition.follow` is off"
        yield Finding("  note", f"each write drops its cached scores, as {why}")
        return
    dropped: dict[str, list[str]] = {}
    for name in fields:
        if (source := index.schema.term_sources[name]).obstacle:
            unless = ", unless the index is held whole" * (source.can_be_inverted and rules.hold_whole)
            dropped.setdefault(f"that field {source.obstacle}{unless}", []).append(name)
    for why, names in dropped.items():
        yield Finding("  note", f"each write drops the cached scores of {_listed(names)}, as {why}")


def _text_search(name: str, schema: Schema) -> dict[str, Json]:
    return {"query": schema.in_documents_of(name, {"match": {name: "a"}})}


def _highlighted(name: str) -> dict[str, Json]:
    return {"query": {"match": {name: "a"}}, "highlight": {"fields": {name: {}}}}


def _faceted(name: str, schema: Schema) -> dict[str, Json]:
    facet: Json = {"terms" if schema.field_types[name] in ("keyword", "boolean") else "max": {"field": name}}
    if path := schema.nested_path_of(name):
        facet = {"nested": {"path": path}, "aggs": {"inner": facet}}
    return {"aggs": {"facet": facet}}


def _sorted(name: str) -> dict[str, Json]:
    return {"sort": [name]}


def _listed(names: list[str]) -> str:
    more = len(names) - _MAX_LISTED
    return ", ".join(names[:_MAX_LISTED]) + f" and {more:,} more" * (more > 0)
