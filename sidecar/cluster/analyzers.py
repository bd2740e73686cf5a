"""Which analyzers treat each word by itself, so that a text's terms are those of its words in turn. No I/O."""

from collections.abc import Mapping
from typing import Any

from sidecar.search.schema import TextField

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
    searching = field.get("search_analyzer", indexing)
    if searching == "default" and _definition(settings, "analyzer", "default_search"):
        if "analyzer" in field:
            return None  # Versions disagree on which of the two this means.
        searching = "default_search"
    if not _is_wordwise(searching, settings):
        return None
    definition = _definition(settings, "analyzer", searching)
    is_standard = definition == {"type": "standard"} if definition else searching in ("standard", "default")
    return TextField(searching, indexing if _is_wordwise(indexing, settings) else None, is_standard)


def _definition(settings: Mapping[str, Any], kind: str, name: str) -> dict[str, Any]:
    prefix = f"index.analysis.{kind}.{name}."
    return {key.removeprefix(prefix): value for key, value in settings.items() if key.startswith(prefix)}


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
