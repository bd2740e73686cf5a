"""Refuses files that are no query log, so that their lines are never searched for."""

import re
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain, islice, pairwise

from sidecar.replay.lines import BadLine, Line
from sidecar.replay.logged import Logged

# Logs of databases and APIs have a `query` too.
_OTHER_LANGUAGES = {
    # "delete from array" is a search. A statement has its keywords in capitals, or punctuation.
    "SQL": (
        r"(?s)^\s*(?>/\*.*?\*/\s*|--[^\n]*\n\s*)*(?=[A-Z]{4}|.*[*=,;(])"
        r"(?i:select\s.{1,2000}?\sfrom\s|select\s+[\d@]|insert\s+into\s|update\s+\S+\s+set\s|delete\s+from\s|"
        r"with\s+\w+\s+as\s*\(|(begin|commit|rollback);?\s*$)"
    ),
    "GraphQL": r"^\s*((query|mutation|subscription)\b[^{]{0,2000})?\{\s*(\w+\s*:\s*)?\w+\s*[({]",
    "PromQL or LogQL": r'\{\s*\w+\s*(=~?|![=~])\s*"|\w\[\d+[smhd]\]\)|^(sum|avg|min|max|count) (by|without) ?\(',
}
# What most lines of a file may have that is no list of queries, and what it is then taken for.
_OTHER_FILES = {
    **_OTHER_LANGUAGES,
    "a list of curl commands": r"^\s*(\$ )?curl\s|^\s+-[HdX] |\\$",
    "XML or HTML": r"^\s*<[?!/]?\w.*>\s*$",
    "a log of some other kind": (
        r"\d{4}[-/]\d\d[-/]\d\d[T ]\d\d:\d\d|\w{3} +\d\d? \d\d:\d\d:\d\d|\d\d:\d\d:\d\d[.,]\d|@timestamp|"
        r"\b(TRACE|DEBUG|INFO|WARN|WARNING|ERROR)\b|^\s+at \S+\(|^\d{1,3}(\.\d{1,3}){3}\s|\b\w+=\S+ \w+=\S+"
    ),
    "a piece of JSON, settings or code": (
        r'^\s*("[^"]*"\s*:|[\]{}]+,?\s*$|[\w.-]+:(\s*$| \S+$)|[\w.-]+ = |\[[\w.-]+\]\s*$|#[ !#])|'
        r'[;{]\s*$|^\s+"[^"]*",\s*$'
    ),
    "a list of URLs without searches": r"^\s*((GET|POST) +)?(https?://|/)\S*/\S*\s*$",
    "long text": r"^.{2000}",
    "prose": r"^(?=.{300})(?>.*?[a-z]{2}\. +[A-Z]){2}.*\.\W*$",
}
_KNOWN = "queries, counts of queries, an access log, a slow log, Dev Tools text, or requests in JSON"
_SAMPLE = 40
# Text that was wrapped has lines of nearly one length. Its sentences end inside them, and run on to the next.
_SHORTEST_WRAP, _RAGGED_EDGE, _FEWEST_WRAPPED = 55, 15, 4
_has_sentence_end = re.compile(r"[a-z]{2}\.( +[A-Z]|$)").search


def refuse_other_files(sample: Sequence[Line]) -> None:
    """`sample` would otherwise be read as one query a line."""
    texts = [line.text for line in sample]
    if kind := _kind_of_most(texts, _OTHER_FILES) or ("prose" if _is_wrapped_prose(texts) else None):
        raise BadLine(
            sample[0].number,
            f"this looks like {kind}, and not like {_KNOWN}. If each line is a query, say so with --format lines.",
        )


def without_other_languages(entries: Iterator[Logged], first_line: int, format_name: str) -> Iterator[Logged]:
    """For the queries of a table or of JSON records."""
    head = list(islice(entries, _SAMPLE))
    if language := _kind_of_most([entry.words for entry in head], _OTHER_LANGUAGES):
        raise BadLine(
            first_line,
            f"the queries look like {language}, and not like words that users searched for. "
            f"If they are, say so with --format {format_name}.",
        )
    yield from chain(head, entries)


def _kind_of_most(texts: Sequence[str], patterns: Mapping[str, str]) -> str | None:
    for kind, pattern in patterns.items():
        if 2 * sum(bool(re.search(pattern, text)) for text in texts) > len(texts):
            return kind
    return None


def _is_wrapped_prose(texts: Sequence[str]) -> bool:
    shortest = max(max(map(len, texts), default=0) - _RAGGED_EDGE, _SHORTEST_WRAP)
    running_on = sum(
        len(text) >= shortest and not text.rstrip().endswith((".", "?", "!")) and after.lstrip()[:1].islower()
        for text, after in pairwise(texts)
    )
    sentence_ends = sum(bool(_has_sentence_end(text)) for text in texts)
    return running_on >= max(len(texts) / 4, _FEWEST_WRAPPED) and sentence_ends >= len(texts) / 10
