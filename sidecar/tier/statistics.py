"""Carries the main index's term statistics over to a tier that holds some of its documents."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from opensearchpy import OpenSearch

from sidecar.tier.guide import idf, key_of, matching_similarity

_USUAL_K1, _USUAL_B = 1.2, 0.75
_MAX_TERMS = 2_000_000
# The version id of OpenSearch 3.0, whose BM25 no longer multiplies by 1 + k1.
_OPENSEARCH_3 = 3_000_000 ^ 0x08000000
_OPENSEARCH = 0x08000000


def bm25_of(field: Mapping[str, Any], settings: Mapping[str, Any]) -> tuple[float, float, str | None] | None:
    """Its k1, b and similarity type, or None if it is scored some other way. `settings` are flat."""
    name = field.get("similarity", "default")
    own = {
        key.rpartition(".")[2]: value for key, value in settings.items() if key.startswith(f"index.similarity.{name}.")
    }
    kind = own.get("type", None if name == "default" else name)
    if (
        kind not in (None, "BM25", "LegacyBM25")
        or field.get("norms") is False
        or own.get("discount_overlaps") == "false"
    ):
        return None
    return float(own.get("k1", _USUAL_K1)), float(own.get("b", _USUAL_B)), kind


def _multiplies(kind: str | None, settings: Mapping[str, Any]) -> bool:
    created = int(settings["index.version.created"])
    return kind == "LegacyBM25" or created < _OPENSEARCH or created ^ _OPENSEARCH < _OPENSEARCH_3 ^ _OPENSEARCH


class Statistics:
    """The terms of the tier's documents, and their frequency in either index."""

    def __init__(self, fields: Iterable[str]) -> None:
        self._terms: dict[str, dict[str, list[int]]] = {field: {} for field in fields}
        self._fields: dict[str, list[dict[str, int]]] = {field: [{}, {}] for field in self._terms}

    def read(self, main: tuple[OpenSearch, str], tier: tuple[OpenSearch, str], sources: list[dict[str, Any]]) -> None:
        """The engine analyses the documents' text once more, as one artificial document, and counts its terms."""
        for field, terms in self._terms.items():
            texts = self._text_of(field, sources)
            if not texts[1] or sum(map(len, self._terms.values())) > _MAX_TERMS:
                continue
            body = {
                "doc": {texts[0]: texts[1]},
                "fields": [field],
                "term_statistics": True,
                "positions": False,
                "offsets": False,
            }
            for side, (client, index) in enumerate((main, tier)):
                # Statistics are each shard's own. One routing value keeps to one shard.
                shown = "term_vectors.**.field_statistics,term_vectors.**.doc_freq"
                answer = client.termvectors(index=index, body=body, routing="sidecar", filter_path=shown)
                found = answer.get("term_vectors", {}).get(field, {})
                self._fields[field][side] = found.get("field_statistics") or self._fields[field][side]
                for term, counted in found.get("terms", {}).items():
                    terms.setdefault(term, [0, 0])[side] = counted["doc_freq"]

    def similarity(self, field: str, bm25: tuple[float, float, str | None]) -> tuple[float, float]:
        main, tier = (each.get("sum_ttf", 1) / (each.get("doc_count") or 1) for each in self._fields[field])
        return matching_similarity(bm25[0], bm25[1], main or 1, tier or 1)

    def boosts(
        self, field: str, bm25: tuple[float, float, str | None], main: Mapping[str, Any], tier: Mapping[str, Any]
    ) -> Iterator[tuple[int, tuple[float, float]]]:
        """Each term's key, boost and share. `main` and `tier` are the two indices' settings."""
        (k1, _, kind), shards = bm25, int(main["index.number_of_shards"])
        scale = (1 + k1) ** _multiplies(kind, main) / (1 + self.similarity(field, bm25)[0]) ** _multiplies(kind, tier)
        in_main, in_tier = (each.get("doc_count", 0) for each in self._fields[field])
        for term, (having, kept) in self._terms[field].items():
            boost = scale * idf(in_main, having) / idf(in_tier, kept)
            yield key_of([field, term]), (boost, min(kept / (max(having * shards, kept) or 1), 1))

    def _text_of(self, field: str, sources: list[dict[str, Any]]) -> tuple[str, str]:
        """The path that feeds the field (a multi-field's is its parent's), and the distinct words there."""
        for path in (field, field.rpartition(".")[0]):
            words = (
                {word: None for source in sources for text in _texts(source, path) for word in text.split()}
                if path
                else {}
            )
            if words:
                return path, " ".join(words)
        return field, ""


def _texts(value: Any, path: str) -> Iterator[str]:
    if isinstance(value, list):
        for item in value:
            yield from _texts(item, path)
    elif isinstance(value, dict):
        for name, member in value.items():
            if path == name or path.startswith(f"{name}."):
                yield from _texts(member, path[len(name) + 1 :])
    elif not path and value is not None:
        yield str(value)
