"""Roughly, the words that a search looks for. They feed statistics only, and never shape an answer."""

import re
from collections.abc import Iterator
from itertools import islice

from sidecar.query.strict_json import Json

_BY_FIELD = frozenset({"match", "match_phrase", "match_phrase_prefix", "match_bool_prefix"})
_MAX_WORDS, _MAX_TEXT = 12, 200
_WORD = re.compile(r"\w+")


def words_in(text: str) -> tuple[str, ...]:
    return tuple(_WORD.findall(text[:_MAX_TEXT].lower())[:_MAX_WORDS])


def texts_of(query: Json) -> list[str]:
    return list(dict.fromkeys(islice(_texts(query), _MAX_WORDS)))


def words_of(query: Json) -> tuple[str, ...]:
    return words_in(" ".join(texts_of(query)))


def _texts(value: Json) -> Iterator[str]:
    if isinstance(value, list):
        for item in value:
            yield from _texts(item)
    elif isinstance(value, dict):
        for name, member in value.items():
            if name == "query" and isinstance(member, str):
                yield member
            elif name in _BY_FIELD and isinstance(member, dict):
                for asked in member.values():
                    yield from [asked] if isinstance(asked, str) else _texts(asked)
            elif name not in ("filter", "must_not"):
                yield from _texts(member)
