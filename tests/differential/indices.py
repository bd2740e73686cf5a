"""Random indices: settings, analyzers, mappings and documents. The engine refuses some, and another is then drawn."""

WORDS = """the of and dune dunes running runs ran River rivers stone glass it's l'eau café cafe Straße 東京 東京都
москва wi-fi WiFi 3.14 42 a_b x@y.org http://a.b/c U.S.A. (light) light, 😀 İstanbul ΣΟΦΟΣ ﬁre""".split()
WORDS += ["z" * 90, "e\u0301t\u00e9", "no\u00a0break", "stoen", "glasses", "rive", "a", "long"]
TEXT_FIELDS = ("title", "body", "body.other", "all", "part.text")

_BUILT_IN = "standard standard standard simple whitespace stop english french german keyword fingerprint cjk".split()
_TOKENIZERS = "standard standard standard whitespace letter lowercase classic uax_url_email keyword".split()
_FILTERS = [
    *"""lowercase lowercase uppercase asciifolding stop porter_stem kstem elision apostrophe trim classic reverse
    decimal_digit cjk_width german_normalization unique shingle word_delimiter_graph keyword_repeat""".split(),
    {"type": "stemmer", "language": "light_german"},
    {"type": "stop", "stopwords": ["dune", "river"], "ignore_case": True},
    {"type": "stop", "remove_trailing": False},
    {"type": "length", "min": 3, "max": 6},
    {"type": "truncate", "length": 4},
    {"type": "limit", "max_token_count": 2},
    {"type": "asciifolding", "preserve_original": True},
    {"type": "lowercase", "language": "turkish"},
    {"type": "stemmer_override", "rules": ["dunes => sand hill", "ran => run"]},
    {"type": "keyword_marker", "keywords": ["running"]},
    {"type": "synonym", "synonyms": ["stone, rock"]},
    {"type": "edge_ngram", "min_gram": 2, "max_gram": 3},
]
_SIMILARITIES = [
    {"type": "BM25", "k1": 0.4, "b": 1},
    {"type": "BM25", "k1": 0, "discount_overlaps": False},
    {"type": "boolean"},
    {"type": "LMDirichlet", "mu": 5},
    {"type": "LMJelinekMercer"},
    {"type": "DFR", "basic_model": "g", "after_effect": "l", "normalization": "h2"},
    {"type": "DFI", "independence_measure": "standardized"},
    {"type": "IB", "distribution": "ll", "lambda": "df", "normalization": "z"},
]
SETTINGS = {
    "max_result_window": [12, 40, 200],
    "codec": ["best_compression"],
    "query.default_field": ["title", ["title", "body"]],
    "query_string.lenient": [True],
    "query.parse.allow_unmapped_fields": [False],
    "highlight.max_analyzed_offset": [30],
    "max_terms_count": [3],
    "analyze.max_token_count": [2],
    "requests.cache.enable": [False],
    "max_docvalue_fields_search": [1],
    "search.concurrent_segment_search.enabled": [True],
    "sort.field": ["n", "@timestamp"],
}
_FIELD_OPTIONS = {
    "norms": [False],
    "index_options": ["docs", "freqs", "offsets"],
    "term_vector": ["yes", "with_positions_offsets"],
    "store": [True],
    "index_phrases": [True],
    "index_prefixes": [{}],
    "position_increment_gap": [0],
    "similarity": ["boolean", "own"],
}
_SCALED = {"type": "scaled_float", "scaling_factor": 100}
CLUSTER_SETTINGS = {
    "search.allow_expensive_queries": [False],
    "search.concurrent_segment_search.enabled": [True],
    "search.default_allow_partial_results": [False],
    "search.max_buckets": [2],
    "search.max_open_pit_context": [0, 1],
    "search.query.max_query_string_length": [12],
    "search.default_search_timeout": ["1m"],
    "point_in_time.max_keep_alive": ["1s"],
    "indices.query.bool.max_clause_count": [4, 9],
    "indices.id_field_data.enabled": [False],
    "action.search.shard_count.limit": [2],
    "cluster.blocks.read_only_allow_delete": [True],
}


def some_of(rng, choices, chance):
    return {name: rng.choice(values) for name, values in choices.items() if rng.random() < chance}


def text(rng, most):
    words = rng.choices(WORDS, [1 / rank**0.7 for rank in range(1, len(WORDS) + 1)], k=rng.randint(1, most))
    return " ".join(words)


def analysis(rng):
    filters = {f"f{number}": each for number, each in enumerate(_FILTERS) if isinstance(each, dict)}
    names = [f"f{number}" if isinstance(each, dict) else each for number, each in enumerate(_FILTERS)]

    def analyzer():
        if rng.random() < 0.5:
            options = some_of(rng, {"stopwords": ["_english_"], "max_token_length": [5]}, 0.3)
            return {"type": rng.choice(_BUILT_IN)} | options
        options = some_of(rng, {"char_filter": ["html_strip"]}, 0.05)
        return {"tokenizer": rng.choice(_TOKENIZERS), "filter": rng.sample(names, rng.randint(0, 3))} | options

    special = [name for name in ("default", "default_search", "standard", "english") if rng.random() < 0.15]
    analyzers = {name: analyzer() for name in ("own", *special)}
    used = {name for each in analyzers.values() for name in each.get("filter", ())}
    return {"analyzer": analyzers, "filter": {name: each for name, each in filters.items() if name in used}}


def text_field(rng):
    field = {"type": "text"} | some_of(rng, _FIELD_OPTIONS, 0.07)
    for name, chance in (("analyzer", 0.6), ("search_analyzer", 0.2)):
        if rng.random() < chance:
            field[name] = rng.choice(["own", rng.choice(_BUILT_IN)])
    return {"type": rng.choice(["match_only_text", "keyword", "search_as_you_type"])} if rng.random() < 0.04 else field


def definition(rng):
    similarities = {"own": rng.choice(_SIMILARITIES)} | some_of(rng, {"default": _SIMILARITIES}, 0.25)
    settings = {"analysis": analysis(rng), "similarity": similarities} | some_of(rng, SETTINGS, 0.08)
    part = {"type": rng.choice(["object", "object", "object", "nested"]), "properties": {"text": text_field(rng)}}
    properties = {
        "title": text_field(rng) | {"copy_to": "all"},
        "body": text_field(rng) | some_of(rng, {"fields": [{"other": text_field(rng)}], "copy_to": ["all"]}, 0.6),
        "all": text_field(rng),
        "part": part,
        "tag": {"type": "keyword"} | some_of(rng, {"ignore_above": [1]}, 0.2),
        "kind": {"type": "keyword"} | some_of(rng, {"store": [True], "normalizer": ["lowercase"]}, 0.2),
    }
    sources = [{"excludes": ["title"]}, {"includes": ["body", "n"]}, {"enabled": False}]
    drawn = plain_definition(rng)
    drawn["settings"] |= settings
    drawn["mappings"]["properties"] |= properties
    drawn["mappings"] |= some_of(rng, {"_source": sources}, 0.1)
    return drawn


def plain_definition(rng):
    """Nothing in it keeps the sidecar from answering."""
    properties = {name: {"type": "text"} for name in ("title", "body", "all")} | {
        "part": {"properties": {"text": {"type": "text"}}},
        "tag": {"type": "keyword"},
        "n": {"type": rng.choice(["long", "integer", "float"])},
        "kind": {"type": "keyword"},
        "price": rng.choice([*({"type": kind} for kind in ("double", "float", "short")), dict(_SCALED)]),
        "sold": {"type": "boolean"},
        "@timestamp": {"type": "date"},
    }
    settings = {"number_of_shards": rng.choice([1, 1, 2, 3, 5]), "refresh_interval": -1}
    return {"settings": settings, "mappings": {"properties": properties}}


def document(rng):
    def value(most):
        return rng.choice([text(rng, most)] * 8 + [[text(rng, 3), text(rng, most)], None, "", 42])

    fields = {
        "title": value(3),
        "body": ". ".join(text(rng, 12) for _ in range(rng.randint(1, 5))) if rng.random() < 0.7 else value(8),
        "part": [{"text": value(4)} for _ in range(rng.randint(1, 2))],
        "tag": rng.choice(["a", "b", "c", "long", ["a", "b"]]),
        "n": rng.randrange(rng.choice([4, 1000])),
        "kind": rng.choice([f"k{int(rng.paretovariate(0.4)) % 60}", text(rng, 1), [text(rng, 1), "K1"]]),
        "price": rng.choice([rng.randrange(-5, 40), rng.randrange(400) / 10, 19.99, [3, 3, 25.5]]),
        "sold": rng.random() < 0.3,
        "@timestamp": f"2024-01-{rng.randint(1, 9):02}",
    }
    return {name: each for name, each in fields.items() if rng.random() < 0.93}
