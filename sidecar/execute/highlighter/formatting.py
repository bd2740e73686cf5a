"""Writes a passage as a fragment: with tags round its matches, escaped if that is asked for, and trimmed."""

from typing import NamedTuple

import numpy as np

from sidecar.execute.highlighter.characters import Units
from sidecar.execute.highlighter.tokens import BEGIN, END, REFUSED, Rows
from sidecar.jit import checked

FRAGMENT_END = 0xFFFE
TEXT_END = 0xFFFF
"""No text that is highlighted has these two."""

_ENTITIES = {'"': "&quot;", "&": "&amp;", "<": "&lt;", ">": "&gt;", "'": "&#x27;", "/": "&#x2F;"}
_LONGEST_ENTITY = 6
_ESCAPED = np.array(
    [[*_ENTITIES.get(chr(code), chr(code)).encode().ljust(_LONGEST_ENTITY, b"\0")] for code in range(128)], np.uint16
)
_SPACE = 0x20
_PARAGRAPH_SEPARATOR = 0x2029


class Markup(NamedTuple):
    opening: Units
    closing: Units
    escapes_html: bool


@checked
def room_for(length: int, matches: int, markup: Markup) -> int:
    return length * (_LONGEST_ENTITY if markup.escapes_html else 1) + matches * _tags_length(markup) + 1


@checked
def write_fragment(text: Units, start: int, end: int, matches: Rows, markup: Markup, output: Units) -> int:
    """Gives how many units it has written, or `REFUSED`. A fragment that trimming leaves empty is none."""
    if _splits_a_pair(text, start) or _splits_a_pair(text, end):
        return REFUSED
    written = 0
    for match in range(len(matches)):
        match_start, match_end = matches[match, BEGIN], min(matches[match, END], end)
        written = _append(text[start:match_start], markup.escapes_html, output, written)
        written = _append(markup.opening, False, output, written)
        written = _append(text[match_start:match_end], markup.escapes_html, output, written)
        written = _append(markup.closing, False, output, written)
        start = match_end
    written = _trim(output, _append(text[start:end], markup.escapes_html, output, written))
    if written:
        output[written] = FRAGMENT_END
    return written + (written > 0)


@checked
def _tags_length(markup: Markup) -> int:
    return len(markup.opening) + len(markup.closing)


@checked
def _splits_a_pair(text: Units, at: int) -> bool:
    return bool(at < len(text) and text[at] >> 10 == 0x37)


@checked
def _append(text: Units, escapes_html: bool, output: Units, written: int) -> int:
    for at in range(len(text)):
        unit = text[at]
        if escapes_html and unit < len(_ESCAPED) and _ESCAPED[unit, 1]:
            for place in range(_LONGEST_ENTITY):
                output[written] = _ESCAPED[unit, place]
                written += _ESCAPED[unit, place] != 0
        else:
            output[written] = unit
            written += 1
    return written


@checked
def _trim(output: Units, end: int) -> int:
    """Java trims spaces and control characters, but no other white space."""
    start = 0
    if end and output[end - 1] == _PARAGRAPH_SEPARATOR:
        end -= 1
    while start < end and output[end - 1] <= _SPACE:
        end -= 1
    while start < end and output[start] <= _SPACE:
        start += 1
    for at in range(start, end if start else 0):
        output[at - start] = output[at]
    return end - start
