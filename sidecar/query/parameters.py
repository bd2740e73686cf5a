"""The allowlist of URL parameters."""

import re
from collections.abc import Mapping
from urllib.parse import unquote_plus

from sidecar.query.bypass import Bypass, Bypasses, Reason
from sidecar.query.rules import refusal
from sidecar.query.strict_json import Json

_TARGETING = "routing preference ignore_unavailable allow_no_indices expand_wildcards ignore_throttled "
_URI_QUERY = "q df analyzer analyze_wildcard default_operator lenient "
_RENDERING = "pretty human error_trace filter_path "
_EXECUTION = """search_type typed_keys rest_total_hits_as_int pre_filter_shard_size max_concurrent_shard_requests
    ccs_minimize_roundtrips """
_PER_SEARCH = "request_cache allow_partial_search_results cancel_after_time_interval "
_HITS = """from size sort _source _source_includes _source_excludes stored_fields docvalue_fields version
    seq_no_primary_term track_scores track_total_hits timeout batched_reduce_size include_named_queries_score
    suggest_field suggest_text suggest_mode suggest_size stats """

ALLOWED = {
    "_search": frozenset((_TARGETING + _URI_QUERY + _RENDERING + _EXECUTION + _PER_SEARCH + _HITS).split()),
    "_count": frozenset((_TARGETING + _URI_QUERY + _RENDERING + "min_score").split()),
    "_msearch": frozenset((_EXECUTION + "max_concurrent_searches error_trace").split()),
    "item": frozenset((_TARGETING + _PER_SEARCH + "search_type ccs_minimize_roundtrips").split()),
}
# The engine also splits at a semicolon, and refuses a broken escape that Python would let pass.
_AMBIGUOUS = re.compile(r"[;#]|%(?![0-9a-fA-F]{2})|[^\x21-\x7e]")
_FLAGS = {"true": True, "false": False}
_NAMES = re.compile(r"[^\s,]+(,[^\s,]+)*")
_SORT_KEY = re.compile(r"([^:]+)(?::(asc|desc))?")
_SHARDS_PREFERENCE = re.compile(r"_shards:[\d,]+(\|[^_].*)?")


def read_parameters(query_string: str) -> dict[str, str]:
    if _AMBIGUOUS.search(query_string):
        raise Bypass(Reason.UNKNOWN, "the query string's spelling")
    parameters: dict[str, str] = {}
    for pair in filter(None, query_string.split("&")):
        name, _, value = pair.partition("=")
        if name in parameters:
            raise Bypass(Reason.UNKNOWN, f"{name} given twice")
        try:
            parameters[name] = unquote_plus(value, errors="strict")
        except UnicodeDecodeError:
            raise Bypass(Reason.UNKNOWN, f"{name} is not UTF-8") from None
    return parameters


def check_parameters(parameters: Mapping[str, str], allowed: frozenset[str]) -> None:
    bypasses, preference = Bypasses(), parameters.get("preference", "")
    if parameters.get("request_cache") == "false":
        bypasses.add(Bypass(Reason.NO_CACHE))
    for name in parameters:
        if name not in allowed:
            bypasses.add(refusal(name))
    if preference.startswith("_") and not _SHARDS_PREFERENCE.fullmatch(preference):
        bypasses.add(Bypass(Reason.PREFERENCE))
    bypasses.raise_any()


def move_into_body(parameters: dict[str, str], body: dict[str, Json]) -> None:
    """Those of a `_search` that shape its hits. One stays if the body has it too, or if it is not spelt plainly."""
    given = {name: value for name, value in parameters.items() if _NAMES.fullmatch(value)}
    moved: dict[str, Json] = {}
    for name in given.keys() & {"version", "seq_no_primary_term", "track_scores", "track_total_hits"}:
        if given[name] in _FLAGS:
            moved[name] = _FLAGS[given[name]]
    for name in given.keys() & {"stored_fields", "docvalue_fields", "stats"}:
        moved[name] = [*given[name].split(",")]
    if given.get("size") == "0":
        moved["size"] = 0
    keys = [_SORT_KEY.fullmatch(key) for key in given.get("sort", "").split(",")]
    if all(keys) and "search_after" not in body:
        moved["sort"] = [{key[1]: {"order": key[2]}} if key[2] else key[1] for key in keys if key]
    of_source = [name for name in parameters if name.startswith("_source")]
    if "_source" not in body and all(name in given for name in of_source):
        source = _source_in(given) if of_source else None
        if source is not None:
            body["_source"] = source
            for name in of_source:
                del parameters[name]
    for name in sorted(moved.keys() - body.keys()):
        body[name] = moved[name]
        del parameters[name]


def _source_in(given: Mapping[str, str]) -> Json:
    """None if they contradict each other."""
    parts = {part: given[f"_source_{part}"] for part in ("excludes", "includes") if f"_source_{part}" in given}
    source = given.get("_source", "true")
    if source in _FLAGS and not parts:
        return _FLAGS[source]
    if source == "false" or (source != "true" and "includes" in parts):
        return None
    parts |= {} if source == "true" else {"includes": source}
    return {part: [*names.split(",")] for part, names in parts.items()}
