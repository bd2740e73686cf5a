"""Logs that give each query once, with a count. The counts become repeats, in an order that is the same each time."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
from msgspec.structs import replace

from sidecar.replay.lines import BadLine, Line
from sidecar.replay.logged import Logged, Note

_SEED = 1
_SHUFFLED_AT_ONCE = 100_000
_MAX_QUERIES = 2_000_000
# As `sort | uniq -c` writes them.
_COUNT_FIRST = re.compile(r" *([0-9]{1,9})(?: (.*))?")
_WHOLE_NUMBER = re.compile(r"\+?([0-9]{1,3}(?:[,.'\s][0-9]{3}){1,3}|[0-9]{1,12})(?:[.,]0{1,2})?")
_WITH_EXPONENT = re.compile(r"[0-9](?:[.,][0-9]{1,15})?[eE]\+0?[0-9]")
_TOTALS = frozenset({"total", "totals", "grand total"})
_PLACEHOLDERS = frozenset({"(not set)", "(not provided)", "(other)", "<empty search>"})
# Matomo sums the rows past its limit in a last one.
_THE_REST = "Others"


def whole_number(cell: str) -> int | None:
    """With any separator of thousands, or as a spreadsheet writes a large one."""
    if _WITH_EXPONENT.fullmatch(cell.strip()):
        return round(float(cell.replace(",", ".")))
    found = _WHOLE_NUMBER.fullmatch(cell.strip())
    return int(re.sub(r"\D", "", found[1])) if found else None


def are_counted_lines(sample: Sequence[Line]) -> bool:
    """Queries may start with a number too, but then hardly all, and not set to the right or in falling order."""
    found = [_COUNT_FIRST.fullmatch(line.text) for line in sample]
    counts = [int(each[1]) for each in found if each]
    if len(counts) < len(sample) or not any(each and each[2] for each in found):
        return False
    is_in_order = len(counts) > 1 and counts in (sorted(counts), sorted(counts, reverse=True))
    return is_in_order or len(counts) > 5 or sample[0].text.startswith(" ")


def read_counted_lines(lines: Iterable[Line]) -> Iterator[Logged]:
    for number, text in lines:
        if found := _COUNT_FIRST.fullmatch(text.replace("\t", " ", 1)):
            yield from [Logged(found[2].strip(), count=int(found[1]))] if (found[2] or "").strip() else ()
        elif text.strip():
            raise BadLine(number, "it does not start with a count, as the earlier lines do.")


def with_repeats(entries: Iterator[Logged], note: Note) -> Iterator[Logged]:
    """Entries without counts stay as they are."""
    for entry in entries:
        if entry.count is None:
            yield entry
        else:
            yield from _shuffled(_without_totals(_held(chain([entry], entries)), note))


def _held(entries: Iterator[Logged]) -> list[Logged]:
    held: list[Logged] = []
    for entry in entries:
        if len(held) == _MAX_QUERIES:
            raise BadLine(_MAX_QUERIES, f"more than {_MAX_QUERIES:,} queries with counts. Keep the commonest.")
        held.append(entry)
    return held


def _without_totals(entries: list[Logged], note: Note) -> list[Logged]:
    total = sum(entry.count or 0 for entry in entries)

    def is_query(entry: Logged) -> bool:
        is_total = entry.words.lower() in _TOTALS and 2 * (entry.count or 0) >= total
        is_the_rest = entry.words == _THE_REST and entry is entries[-1]
        if is_total or is_the_rest or entry.words.lower() in _PLACEHOLDERS:
            note(f"The row {entry.words!r}: it is no query, and is skipped.")
            return False
        return True

    return list(filter(is_query, entries))


def _shuffled(entries: list[Logged]) -> Iterator[Logged]:
    """A part at a time, since the counts may add up to billions."""
    rng, once = np.random.default_rng(_SEED), [replace(entry, count=None) for entry in entries]
    left = np.array([1 if entry.count is None else entry.count for entry in entries], np.int64)
    while total := int(left.sum()):
        taken = rng.binomial(left, min(_SHUFFLED_AT_ONCE / total, 1))
        left -= taken
        yield from map(once.__getitem__, rng.permutation(np.repeat(np.arange(len(left)), taken)).tolist())
