"""Which analyzers treat each word by itself, so that a text's terms are those of its words in turn. No I/O."""

from collections.abc import Mapping
from typing import Any

from sidecar.query.schema import TextField

_ANALYZERS = frozenset(
    """standard simple whitespace stop snowball arabic armenian basque bengali brazilian bulgarian catalan czech danish
    dutch english estonian finnish french galician german greek hindi hungarian indonesian irish italian latvian
    lithuanian norwegian portuguese romanian russian sorani spanish swedish turkish""".split()
)
_TOKENIZERS = frozenset("standard whitespace letter lowercase classic uax_url_email".split())
_FILTERS = frozenset(
    """lowercase uppercase asciifolding stop stemmer porter_stem kstem snowball elision apostrophe trim classic
    keyword_marker stemmer_override decimal_digit length truncate reverse cjk_width german_normalization
    scandinavian_normalization scandinavian_folding arabic_normalization hindi_normalization""".split()
)
# With these, a filter stacks tokens or looks at a word's place in the text.
_SPOILERS = {"preserve_original": "true", "remove_trailing": "false"}


def text_field(field: Mapping[str, Any], settings: Mapping[str, Any]) -> TextField | None:
    """`settings` are the index's, flat."""
    if field.get("type") != "text" or "boost" in field or field.get("index") is False:
        return None
    indexing = field.get("analyzer", "default")
    candidates = [field.get("search_analyzer", indexing)]
    if "search_analyzer" not in field and _definition(settings, "analyzer", "default_search"):
        # Engines differ in which of the two they take, also by what the field's own analyzer is.
        candidates = [*candidates, "default_search"] if "analyzer" in field else ["default_search"]
    if not all(_is_wordwise(name, settings) for name in candidates):
        return None
    return TextField(
        search_analyzer=candidates[0],
        index_analyzer=indexing if _is_always_wordwise(indexing, settings) else None,
        is_standard=all(is_standard(name, settings) for name in candidates),
        is_ambiguous=len(candidates) > 1,
        has_plain_positions=field.get("index_options") not in ("docs", "freqs")
        and field.keys().isdisjoint({"index_phrases", "index_prefixes"})
        and field.get("search_quote_analyzer", candidates[0]) == candidates[0]
        and not _definition(settings, "analyzer", "default_search_quoted"),
        finds_addresses=any(_finds_addresses(name, settings) for name in candidates),
    )


def wordwise_analyzers(settings: Mapping[str, Any]) -> dict[str, bool]:
    """With whether each is the built-in `standard`."""
    own = {key.split(".")[3] for key in settings if key.startswith("index.analysis.analyzer.")}
    return {name: is_standard(name, settings) for name in _ANALYZERS | own if _is_always_wordwise(name, settings)}


def is_tokenwise(name: str, settings: Mapping[str, Any]) -> bool:
    """Whether it has the standard tokenizer as that comes, and makes at most one term of each token by itself."""
    analyzer = _definition(settings, "analyzer", name)
    kind = analyzer.get("type", "custom") if analyzer else name
    tokenizer = analyzer.get("tokenizer", "") if kind == "custom" else ""
    own = _definition(settings, "tokenizer", tokenizer)
    is_as_it_comes = kind != "custom" or (own == {"type": "standard"} if own else tokenizer == "standard")
    has_another = kind in ("simple", "whitespace", "stop") or "max_token_length" in analyzer
    return _is_wordwise(name, settings) and is_as_it_comes and not has_another


def is_standard(name: str, settings: Mapping[str, Any]) -> bool:
    definition = _definition(settings, "analyzer", name)
    return definition == {"type": "standard"} if definition else name in ("standard", "default")


def _definition(settings: Mapping[str, Any], kind: str, name: str) -> dict[str, Any]:
    prefix = f"index.analysis.{kind}.{name}."
    return {key.removeprefix(prefix): value for key, value in settings.items() if key.startswith(prefix)}


def _is_always_wordwise(name: str, settings: Mapping[str, Any]) -> bool:
    return _is_wordwise(name, settings) and not _finds_addresses(name, settings)


def _finds_addresses(name: str, settings: Mapping[str, Any]) -> bool:
    tokenizer = _definition(settings, "analyzer", name).get("tokenizer", "")
    return bool(_definition(settings, "tokenizer", tokenizer).get("type", tokenizer) == "uax_url_email")


def _is_wordwise(name: str, settings: Mapping[str, Any]) -> bool:
    analyzer = _definition(settings, "analyzer", name)
    if not analyzer:
        return name in _ANALYZERS or name == "default"
    if analyzer.get("type", "custom") != "custom":
        return analyzer["type"] in _ANALYZERS
    filters = analyzer.get("filter", [])
    return (
        not analyzer.get("char_filter")
        and _is_one_of(_TOKENIZERS, "tokenizer", analyzer.get("tokenizer", ""), settings)
        and all(
            _is_one_of(_FILTERS, "filter", each, settings)
            for each in (filters if isinstance(filters, list) else [filters])
        )
    )


def _is_one_of(known: frozenset[str], kind: str, name: str, settings: Mapping[str, Any]) -> bool:
    part = _definition(settings, kind, name)
    return part.get("type", name) in known and all(part.get(key) != value for key, value in _SPOILERS.items())
