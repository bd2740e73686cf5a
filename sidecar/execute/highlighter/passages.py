"""Cuts a passage round each match that no earlier passage holds."""

from sidecar.execute.highlighter.boundaries import (
    NONE,
    SENTENCES,
    STEPS_LEFT,
    WORDS,
    Cursor,
    following,
    forget,
    preceding,
)
from sidecar.execute.highlighter.characters import Units
from sidecar.execute.highlighter.options import Cut
from sidecar.execute.highlighter.tokens import BEGIN, END, REFUSED, VALUE_SEPARATOR, Rows
from sidecar.jit import checked

FIRST_MATCH = 2
END_OF_MATCHES = 3
"""A passage's further columns."""


@checked
def cut_passages(text: Units, matches: Rows, cut: int, size: int, cursor: Cursor, passages: Rows) -> int:
    """Gives their number, or `REFUSED`. Each value of a field is cut by itself."""
    count = value_start = end = sentences_end = 0
    value_end = -1
    for match in range(len(matches)):
        at = int(matches[match, BEGIN])
        if count and at < passages[count - 1, END]:
            passages[count - 1, END_OF_MATCHES] = match + 1
            continue
        while at > value_end:
            value_start, value_end, sentences_end = value_end + 1, _end_of_value(text, value_end + 1), 0
            forget(cursor)
        value, at = text[value_start:value_end], at - value_start
        if cut == Cut.WHOLE_VALUE:
            start, end = 0, len(value)
        elif cut == Cut.SIZED:
            if at + 1 < sentences_end:
                start = end
            else:
                start, sentences_end = _sentences_round(value, at, size, cursor)
            start, end = _narrowed(value, start, sentences_end, at, size, cursor)
        else:
            rules = WORDS if cut == Cut.WORD else SENTENCES
            start = preceding(value, at + 1, rules, cursor)
            end = following(value, at, rules, cursor)
        is_in_order = not count or value_start + start > passages[count - 1, BEGIN]
        if cursor[STEPS_LEFT] < 0 or not (is_in_order and 0 <= start <= at < end):
            return REFUSED
        passages[count, BEGIN], passages[count, END] = value_start + start, value_start + end
        passages[count, FIRST_MATCH], passages[count, END_OF_MATCHES] = match, match + 1
        count += 1
    return count


@checked
def cut_opening(text: Units, size: int, cursor: Cursor, passages: Rows) -> int:
    """For a text without matches: its first value, up to the word that reaches past `size`."""
    start = 0
    while start < len(text) and text[start] == VALUE_SEPARATOR:
        start += 1
    if not size or start == len(text):
        return 0
    end = value_end = _end_of_value(text, start)
    if start + size < value_end:
        forget(cursor)
        end = following(text, start + size, WORDS, cursor)
    passages[0, BEGIN], passages[0, END], passages[0, FIRST_MATCH], passages[0, END_OF_MATCHES] = start, end, 0, 0
    return 1 if cursor[STEPS_LEFT] >= 0 and start < end <= value_end else REFUSED


@checked
def _end_of_value(text: Units, at: int) -> int:
    while at < len(text) and text[at] != VALUE_SEPARATOR:
        at += 1
    return at


@checked
def _sentences_round(value: Units, at: int, size: int, cursor: Cursor) -> tuple[int, int]:
    """The match's own, and as many after it as fit."""
    start = preceding(value, at + 1, SENTENCES, cursor)
    end = following(value, at, SENTENCES, cursor)
    while end != NONE and end - start < size:
        further = following(value, end, SENTENCES, cursor)
        if further == NONE or further - start > size:
            break
        end = further
    return start, end


@checked
def _narrowed(value: Units, start: int, end: int, at: int, size: int, cursor: Cursor) -> tuple[int, int]:
    """To about `size`, at word boundaries. What stands before the match has the first claim to the room."""
    if end - start > size:
        if at + 1 - size > start:
            start = max(start, preceding(value, at + 1 - size, WORDS, cursor))
        reach = max(at + 1, start + size)
        if reach < end:
            end = min(end, following(value, reach, WORDS, cursor))
    return start, end
