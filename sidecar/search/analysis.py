"""Words to terms, by the engine's `_analyze`."""

from bisect import bisect_right
from collections.abc import Sequence
from itertools import accumulate
from typing import NamedTuple

import msgspec
from msgspec import Struct

# Fewer characters than the engine's limit of 10,000 tokens for one request.
BATCH_CHARACTERS = 8000


class Token(NamedTuple):
    term: str
    start: int
    end: int
    """In the word's own characters."""


class _Token(Struct):
    token: str
    start_offset: int
    end_offset: int


class _Tokens(Struct):
    tokens: list[_Token]


def analysis_request(analyzer: str, words: Sequence[str]) -> bytes:
    return msgspec.json.encode({"analyzer": analyzer, "text": " ".join(words)})


def read_analysis(words: Sequence[str], body: bytes) -> list[tuple[Token, ...]]:
    # The engine counts in UTF-16 units.
    starts = [0, *accumulate(_units(word) + 1 for word in words)]
    tokens: list[list[Token]] = [[] for _ in words]
    for token in msgspec.json.decode(body, type=_Tokens).tokens:
        at = bisect_right(starts, token.start_offset) - 1
        start, end = (_characters(words[at], offset - starts[at]) for offset in (token.start_offset, token.end_offset))
        tokens[at].append(Token(token.token, start, end))
    return list(map(tuple, tokens))


def _units(word: str) -> int:
    return len(word) if word.isascii() else len(word.encode("utf-16-le")) // 2


def _characters(word: str, units: int) -> int:
    return units if word.isascii() else len(word.encode("utf-16-le")[: 2 * units].decode("utf-16-le", "ignore"))
