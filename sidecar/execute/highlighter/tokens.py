"""Finds the query's terms among a text's tokens.

Where a character is unknown, so are the tokens of its **run**, which reaches from one ASCII separator to the next.
That matters only if one of the terms may be in the run.
"""

from typing import NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sidecar.execute.highlighter.characters import START, STOPPED, UNKNOWN, Units
from sidecar.execute.highlighter.expansions import is_expansion, may_be_in
from sidecar.execute.highlighter.token_rules import ANY_CASE, CLASSES, ENDS, LOWER, MOVES, PICTOGRAPH, SEPARATES
from sidecar.execute.highlighter.vocabulary import MISSING, NO_TERM, Slots, hash_of, term_of
from sidecar.jit import checked, checked_inlined

Rows = NDArray[np.int32]
"""Of spans of a text."""
BEGIN = 0
END = 1
TERM = 2
"""A match's third column: the number of its term, or one of the next two."""
NEW_TOKEN = -1
NEW_RUN = -2
"""In place of a term, where the vocabulary lacks the token or the run."""
NO_MATCH = -3
REFUSED = -1

VALUE_SEPARATOR = 0
# The tokenizer cuts at 255 units, in ways that depend on its buffer.
_LONGEST_TOKEN = 250
# A plain 0 would have a function compiled again for it.
_ZERO = cast(int, np.int64(0))


class Terms(NamedTuple):
    units: Units
    spans: Rows
    hashes: NDArray[np.uint64]
    starts: NDArray[np.uint64]
    """From `note_starts`."""
    vocabulary: Slots
    """Empty under the standard analyzer, which only lowers a token's case."""
    pictographs_matter: bool
    last_offset: int
    rules: Rows
    """For each term, which tokens it stands for. Empty if each stands only for itself."""
    distances: Rows


@checked
def note_starts(terms: Terms) -> None:
    """Two rows, by the low byte of a unit in lower case: a bit for each term that may have it first, or second."""
    for term in range(len(terms.spans)):
        begin, end, bit = terms.spans[term, BEGIN], terms.spans[term, END], np.uint64(1) << np.uint64(term % 64)
        for byte in range(256):
            for place in range(2):
                if begin + place >= end or byte == ANY_CASE or byte == terms.units[begin + place] & 0xFF:
                    terms.starts[place, byte] |= bit


@checked
def find_matches(text: Units, terms: Terms, matches: Rows) -> int:
    """Gives their number, or `REFUSED`. They are in the order of the text."""
    if len(terms.vocabulary) or len(terms.rules) or terms.last_offset < len(text):
        return _find_between(text, _ZERO, len(text), terms, matches, _ZERO)
    # Most runs spell no term, and need not be cut into tokens.
    count, at = _ZERO, _next_spelling(text, _ZERO, terms)
    while at < len(text) and count != REFUSED:
        start, end = _run_round(text, at)
        count = _find_between(text, start, end, terms, matches, count)
        at = _next_spelling(text, max(end, at + 1), terms)
    return count


@checked_inlined
def _next_spelling(text: Units, start: int, terms: Terms) -> int:
    firsts, seconds = terms.starts[0], terms.starts[1]
    for at in range(start, len(text)):
        second = LOWER[text[np.uint64(at + 1)]] if at + 1 < len(text) else np.uint16(ANY_CASE)
        if firsts[np.uint8(LOWER[text[np.uint64(at)]])] & seconds[np.uint8(second)]:
            for term in range(len(terms.spans)):
                fits = at + terms.spans[term, END] - terms.spans[term, BEGIN] <= len(text)
                if fits and not SEPARATES[text[at]] and _may_spell(text, at, terms, term):
                    return at
    return len(text)


@checked
def _find_between(text: Units, at: int, stop: int, terms: Terms, matches: Rows, count: int) -> int:
    """Adds to the first `count` matches."""
    value_start = 0
    while at < stop:
        kind = CLASSES[text[at]]
        if kind == UNKNOWN and _is_in_emoji(text, at):
            kind = PICTOGRAPH
        end, scanned = _token_at(text, at) if MOVES[START, kind] != STOPPED else (at, at)
        if kind == UNKNOWN or scanned - at > _LONGEST_TOKEN or (kind == PICTOGRAPH and terms.pictographs_matter):
            at, end = _run_round(text, at)
            while count and matches[count - 1, BEGIN] >= at:
                count -= 1
            term = _term_in_run(text, at, end, terms)
            if term >= 0:
                return REFUSED
        elif end > at and at - value_start <= terms.last_offset:
            term = _term_of_token(text, at, end, terms)
        else:
            value_start = at + 1 if text[at] == VALUE_SEPARATOR else value_start
            term, end = NO_MATCH, max(end, at + 1)
        if term != NO_MATCH:
            matches[count, BEGIN], matches[count, END], matches[count, TERM] = at, end, term
            count += 1
        at = end
    return count


@checked_inlined
def _token_at(text: Units, start: int) -> tuple[int, int]:
    """Where the longest token ends, and how far that took reading."""
    state, end, at = START, start, start
    while at < len(text):
        state = MOVES[state, CLASSES[text[at]]]
        if state == STOPPED:
            break
        at += 1
        if ENDS[state]:
            end = at
    return end, at


@checked
def _is_in_emoji(text: Units, at: int) -> bool:
    """Of those that take two units. A skin tone is none, since it would join a word before it."""
    first = at - 1 if text[at] >> 10 == 0x37 else at
    if text[first] >> 10 != 0x36:
        return False
    code = 0x10000 + ((text[first] & 0x3FF) << 10) + (text[first + 1] & 0x3FF)
    return bool(0x1F300 <= code < 0x1F3FB or 0x1F400 <= code < 0x1FB00)


@checked
def _run_round(text: Units, at: int) -> tuple[int, int]:
    start = end = at
    while start and not SEPARATES[text[start - 1]]:
        start -= 1
    while end < len(text) and not SEPARATES[text[end]]:
        end += 1
    return start, end


@checked_inlined
def _term_of_token(text: Units, start: int, end: int, terms: Terms) -> int:
    if len(terms.vocabulary):
        found = term_of(terms.vocabulary, hash_of(terms.vocabulary, text, start, end), 0)
        return NEW_TOKEN if found == MISSING else _number_of(found, terms)
    for term in range(len(terms.rules)):
        spelt = terms.units[terms.spans[term, BEGIN] : terms.spans[term, END]]
        if is_expansion(text[start:end], spelt, terms.rules[term], terms.distances):
            return term
    for term in range(len(terms.spans) - len(terms.rules)):
        if terms.spans[term, END] - terms.spans[term, BEGIN] == end - start and _may_spell(text, start, terms, term):
            return term
    return NO_MATCH


@checked
def _term_in_run(text: Units, start: int, end: int, terms: Terms) -> int:
    """Any that may be there."""
    if len(terms.vocabulary):
        run, place, term = hash_of(terms.vocabulary, text, start, end), 0, NO_MATCH
        while term == NO_MATCH and term_of(terms.vocabulary, run, place) != NO_TERM:
            found = term_of(terms.vocabulary, run, place)
            term, place = NEW_RUN if found == MISSING else _number_of(found, terms), place + 1
        return term
    for term in range(len(terms.rules)):
        if may_be_in(
            text[start:end], terms.units[terms.spans[term, BEGIN] : terms.spans[term, END]], terms.rules[term]
        ):
            return term
    for term in range(len(terms.spans)):
        for at in range(start, end - (terms.spans[term, END] - terms.spans[term, BEGIN]) + 1):
            if _may_spell(text, at, terms, term):
                return term
    return NO_MATCH


@checked_inlined
def _number_of(hashed: np.uint64, terms: Terms) -> int:
    for term in range(len(terms.hashes)):
        if terms.hashes[term] == hashed:
            return term
    return NO_MATCH


@checked_inlined
def _may_spell(text: Units, start: int, terms: Terms, term: int) -> bool:
    """For certain, if all the characters are known. No rare character has an ASCII letter for its lower case."""
    for place in range(terms.spans[term, BEGIN], terms.spans[term, END]):
        wanted, unit = terms.units[place], text[start + place - terms.spans[term, BEGIN]]
        may_be_any = LOWER[unit] == ANY_CASE and wanted >= 128 and (unit >> 11 == 0x1B) == (wanted >> 11 == 0x1B)
        if LOWER[unit] != wanted and not may_be_any:
            return False
    return True
