"""Random templates. Most are of the kinds that the sidecar answers itself, or just beside them."""

import json

from tests.differential.indices import TEXT_FIELDS, some_of

_TEXT = "$TEXT"
_FILTERS = [
    {"term": {"tag": "a"}},
    {"terms": {"tag": ["a", "c"]}},
    {"range": {"n": {"lt": 3}}},
    {"range": {"@timestamp": {"gte": "2024-01-09"}}},
    {"range": {"@timestamp": {"gte": "2030-01-01"}}},
    {"exists": {"field": "title"}},
    {"prefix": {"tag": "l"}},
    {"match": {"title": "the"}},
    {"match_none": {}},
    {"term": {"unmapped": 1}},
]
_MINIMUMS = [1, 2, 3, "2", "-1", "50%", "-25%", "100%", "0%", "2<70%", "1<-1 3<50%"]
_HIGHLIGHT_OPTIONS = {
    "fragment_size": [0, 20, 60],
    "number_of_fragments": [0, 1, 2],
    "order": ["score"],
    "no_match_size": [15],
    "encoder": ["html"],
    "require_field_match": [False],
    "type": ["plain", "unified", "fvh"],
    "max_analyzer_offset": [10],
    "tags_schema": ["styled"],
}
_SORTS = [["_score"], ["_score", {"n": "desc"}], [{"n": "asc"}], [{"@timestamp": "desc"}], ["tag", "_doc"], ["_doc"]]
_SHOWN = {
    "_source": [False, ["title"], {"excludes": ["body"]}, ["part.*", "n"]],
    "fields": [["title", "n"], ["*"]],
    "docvalue_fields": [["n"], ["n", "tag"]],
    "version": [True],
    "seq_no_primary_term": [True],
    "track_total_hits": [True, False, 5, -1, 0],
    "track_scores": [True],
    "timeout": ["1m"],
}
_RARE = {
    "aggs": [{"tags": {"terms": {"field": "tag"}}}],
    "post_filter": _FILTERS,
    "min_score": [0.5],
    "collapse": [{"field": "n"}],
    "stored_fields": [["title"]],
}
_PARAMETERS = {
    "rest_total_hits_as_int": ["true"],
    "search_type": ["dfs_query_then_fetch", "query_then_fetch"],
    "routing": ["r1"],
    "typed_keys": ["true"],
    "request_cache": ["true"],
    "pre_filter_shard_size": ["1"],
}


class Template:
    def __init__(self, rng):
        body = {"query": _query(rng)} | some_of(rng, _SHOWN, 0.12) | some_of(rng, _RARE, 0.03)
        if rng.random() < 0.45:
            names = rng.sample([*TEXT_FIELDS, "*"], rng.randint(1, 3))
            body["highlight"] = {"fields": {name: {} for name in names}} | some_of(rng, _HIGHLIGHT_OPTIONS, 0.12)
        if rng.random() < 0.2:
            body |= {"sort": rng.choice(_SORTS)} | some_of(rng, {"query": _FILTERS}, 0.3)
        self._json, self.size = json.dumps(body), rng.choice([1, 3, 10, 10, 30])
        self.parameters = some_of(rng, _PARAMETERS, 0.04)

    def body(self, text):
        return json.loads(self._json.replace(json.dumps(_TEXT), json.dumps(text))) | {"size": self.size}


def _query(rng, depth=0):
    if depth < 2 and rng.random() < 0.3:
        scoring = {kind: [_query(rng, depth + 1) for _ in range(rng.randint(0, 2))] for kind in ("must", "should")}
        bonus = {"constant_score": {"filter": rng.choice(_FILTERS), "boost": rng.choice([0, 1.5])}}
        scoring["should"] += [bonus] * (rng.random() < 0.2)
        others = {"filter": _FILTERS, "must_not": _FILTERS, "minimum_should_match": [1]}
        return {"bool": scoring | some_of(rng, others, 0.35)}
    fields = [name + rng.choice(["", "", "^2", "^0.3"]) for name in rng.sample(TEXT_FIELDS, rng.randint(1, 2))]
    options = {"query": _TEXT} | some_of(rng, {"boost": [2, 0.7], "minimum_should_match": _MINIMUMS}, 0.2)
    operator = rng.choice(["or", "or", "and"])
    match rng.choice(["match"] * 4 + ["multi_match"] * 3 + ["query_string", "simple_query_string", "other"]):
        case "match":
            return {"match": {rng.choice(TEXT_FIELDS): options | {"operator": operator}}}
        case "multi_match":
            kinds = {"type": ["best_fields", "most_fields", "most_fields", "cross_fields"], "tie_breaker": [0, 0.3, 1]}
            return {"multi_match": options | {"fields": fields, "operator": operator} | some_of(rng, kinds, 0.5)}
        case "other":
            return {rng.choice(["match_phrase", "match_bool_prefix", "match_phrase_prefix"]): {"body": _TEXT}}
        case parser:
            return {parser: options | {"fields": fields, "default_operator": operator}}
