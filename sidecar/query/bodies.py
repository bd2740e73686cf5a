"""The allowlist of whole request bodies."""

from sidecar.query.aggregations import aggregations
from sidecar.query.queries import HIT_OPTIONS, inner_hits, query
from sidecar.query.rules import Rule, data, many, members, options, switched_off, text
from sidecar.query.strict_json import Json

_CANDIDATES = """field size suggest_mode max_edits prefix_length min_word_length max_inspections min_doc_freq
    max_term_freq sort string_distance accuracy """
_SUGGESTER = options(
    text=text,
    prefix=text,
    regex=text,
    term=options(_CANDIDATES + "analyzer shard_size lowercase_terms"),
    phrase=options(
        "field analyzer size shard_size gram_size real_word_error_likelihood confidence max_errors separator "
        "force_unigrams token_limit",
        highlight=options("pre_tag post_tag"),
        smoothing=data,
        direct_generator=many(options(_CANDIDATES + "pre_filter post_filter")),
    ),
    completion=options("field analyzer size shard_size skip_duplicates", fuzzy=data, regex=data, contexts=data),
)


def _suggest(value: Json, clock_fields: set[str]) -> Json:
    return {name: (text if name == "text" else _SUGGESTER)(body, clock_fields) for name, body in members(value).items()}


_RESCORE = options("window_size", query=options("query_weight rescore_query_weight score_mode", rescore_query=query))

BODIES: dict[str, Rule] = {
    "_count": options(query=query),
    "_search": options(
        "track_total_hits min_score timeout include_named_queries_score",
        query=query,
        post_filter=query,
        aggs=aggregations,
        aggregations=aggregations,
        suggest=_suggest,
        rescore=many(_RESCORE),
        collapse=options("field max_concurrent_group_searches", inner_hits=many(inner_hits)),
        search_after=text,
        stats=text,
        indices_boost=data,
        profile=switched_off("profile"),
        **HIT_OPTIONS,
    ),
}
