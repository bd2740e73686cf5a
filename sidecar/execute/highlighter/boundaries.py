"""The JDK's sentence and word iterators.

They have no fixed list of boundaries. A seek starts from the last answer if that lies behind, and else from wherever a
backward scan ends. So the same calls must be made here as in the engine, in the same order.

Some places are **sure** boundaries, which a forward scan meets wherever it began. Seeks start from the nearest of
those, so that a long text is read only round its matches.
"""

from typing import cast

import numpy as np
from numpy.typing import NDArray

from sidecar.execute.highlighter import sentence_rules, word_rules
from sidecar.execute.highlighter.characters import LAST_CODE, START, STOPPED, UNKNOWN, Units
from sidecar.jit import checked, checked_inlined

Cursor = NDArray[np.int64]
"""What the iterators remember of a text. Each of the next four places has one number for each iterator."""
_LAST_ANSWER = 0
# A backward scan mostly runs to the start of the text. One that passes the mark of the last, in the same state, would
# end where that did. So it takes a boundary that was found from there instead.
_MARK = 2
_MARK_STATE = 4
_MARK_BOUNDARY = 6
STEPS_LEFT = 8
"""How many more characters may be read. It is negative once the text is refused."""
CURSOR_LENGTH = 9
_MARK_AFTER = 6
# What makes a boundary sure lies within so many units before it, also after a backward scan has stepped forward again.
_CONTEXT = 8
_SPACE, _NEWLINE, _PERIOD = 0x20, 0x0A, 0x2E

# As plain integers, each would have every function compiled again for it.
SENTENCES = cast(int, np.int64(0))
WORDS = cast(int, np.int64(1))
NONE = -1

_NEVER = np.zeros_like(word_rules.ENDS)
_CLASSES = np.stack([sentence_rules.ALPHABET.classes, word_rules.ALPHABET.classes])
_FORWARD = np.stack([sentence_rules.FORWARD, word_rules.FORWARD])
_BACKWARD = np.stack([sentence_rules.BACKWARD, word_rules.BACKWARD])
_ENDS = np.stack([sentence_rules.ENDS, word_rules.ENDS])
_MAY_END = np.stack([sentence_rules.MAY_END, _NEVER])
_CONFIRMS = np.stack([sentence_rules.CONFIRMS, _NEVER])
# By unit: whether it leaves the scan for a sentence's end in its first state, as most do.
_IS_PLAIN = sentence_rules.FORWARD[START][sentence_rules.ALPHABET.classes[:0x10000]] == START
_IS_PLAIN[0xD800:0xE000] = False
_IGNORED = sentence_rules.ALPHABET.numbers["ignored"]
assert word_rules.ALPHABET.numbers["ignored"] == _IGNORED


@checked
def preceding(text: Units, offset: int, rules: int, cursor: Cursor) -> int:
    """The last boundary before `offset`, which is not 0."""
    found = cursor[_LAST_ANSWER + rules]
    restarts = found == NONE or found >= offset
    found = _restart(text, _back(text, offset), rules, cursor) if restarts else _skip(text, found, offset - 1, rules)
    after = found
    while after != NONE and after < offset:
        found, after = after, _next(text, after, rules, cursor)
    cursor[_LAST_ANSWER + rules] = found
    if restarts:
        cursor[_MARK_BOUNDARY + rules] = found
    return int(found)


@checked
def following(text: Units, offset: int, rules: int, cursor: Cursor) -> int:
    """The first boundary after `offset`, or `NONE`."""
    found = cursor[_LAST_ANSWER + rules]
    if found == NONE or found >= offset:
        found = _restart(text, offset, rules, cursor) if 0 < offset < len(text) else offset
    else:
        found = _skip(text, found, offset, rules)
    while found != NONE and found <= offset:
        found = _next(text, found, rules, cursor)
    cursor[_LAST_ANSWER + rules] = found
    return int(found)


@checked
def forget(cursor: Cursor) -> None:
    """For another text."""
    for place in range(STEPS_LEFT):
        cursor[place] = NONE


@checked
def _skip(text: Units, boundary: int, limit: int, rules: int) -> int:
    """From a boundary to the last sure one up to `limit`, if there is one."""
    for at in range(min(limit, len(text) - 1), boundary + _CONTEXT, -1):
        if _is_sure(text, at, rules):
            return at
    return boundary


@checked_inlined
def _is_sure(text: Units, at: int, rules: int) -> bool:
    """In ASCII: a letter after a space, or a capital after a letter, a period and a gap."""
    if rules == WORDS:
        return bool(text[at - 1] == _SPACE and _is_letter(text[at]))
    if text[at - 2] != _PERIOD or text[at - 1] not in (_SPACE, _NEWLINE):
        return False
    return bool(0x41 <= text[at] <= 0x5A and _is_letter(text[at - 3]))


@checked_inlined
def _is_letter(unit: int) -> bool:
    return 0x61 <= unit | 0x20 <= 0x7A


@checked
def _next(text: Units, start: int, rules: int, cursor: Cursor) -> int:
    if start == len(text) or cursor[STEPS_LEFT] < 0:
        return NONE
    state, at, end, possible_end = START, start, start + _width(text, start), 0
    while at < len(text) and state != STOPPED:
        if rules == SENTENCES and state == START:
            while at + 1 < len(text) and _IS_PLAIN[text[at]]:
                at = end = at + 1
        kind = _class_at(text, at, rules)
        if kind == UNKNOWN:
            cursor[STEPS_LEFT] = NONE
        if kind != _IGNORED:
            state = _FORWARD[rules, state, kind]
        at += _width(text, at)
        if _ENDS[rules, state]:
            end = at
        elif _MAY_END[rules, state]:
            possible_end = at
        elif _CONFIRMS[rules, state]:
            end = possible_end
    cursor[STEPS_LEFT] -= at - start
    return possible_end if possible_end == len(text) else end


@checked
def _restart(text: Units, start: int, rules: int, cursor: Cursor) -> int:
    """Where a forward scan must begin to find the boundaries round `start`."""
    state, at, kind, kind_before = START, start, UNKNOWN, UNKNOWN
    old_mark = cursor[_MARK + rules] if cursor[_MARK_BOUNDARY + rules] <= start else NONE
    mark, mark_state, has_passed = NONE, STOPPED, False
    while at > 0 and state != STOPPED and not has_passed:
        if at + _CONTEXT <= start and _is_sure(text, at + _CONTEXT, rules):
            at += _CONTEXT
            break
        kind, kind_before = _class_at(text, at, rules), kind
        if kind == UNKNOWN:
            cursor[STEPS_LEFT] = NONE
        if kind != _IGNORED:
            state = _BACKWARD[rules, state, kind]
        if state != STOPPED:
            has_passed = at == old_mark and state == cursor[_MARK_STATE + rules]
            if mark == NONE and (has_passed or start - at >= _MARK_AFTER):
                mark, mark_state = at, state
        at = _back(text, at)
    cursor[STEPS_LEFT] -= start - at
    if has_passed:
        at = cursor[_MARK_BOUNDARY + rules]
    elif state == STOPPED:
        # It has read two characters too many. The JDK never steps back onto the end of the text.
        for _ in range(1 if kind_before == _IGNORED else 2):
            if at + _width(text, at) < len(text):
                at += _width(text, at)
    cursor[_MARK + rules], cursor[_MARK_STATE + rules], cursor[_MARK_BOUNDARY + rules] = mark, mark_state, at
    return at


@checked_inlined
def _class_at(text: Units, at: int, rules: int) -> int:
    code = text[at] + 0
    if _width(text, at) == 2:
        code = min(0x10000 + ((code & 0x3FF) << 10) + (text[at + 1] & 0x3FF), LAST_CODE)
    return int(_CLASSES[rules, code])


@checked_inlined
def _width(text: Units, at: int) -> int:
    return 2 if text[at] >> 10 == 0x36 and at + 1 < len(text) else 1


@checked_inlined
def _back(text: Units, at: int) -> int:
    return at - 2 if at > 1 and text[at - 1] >> 10 == 0x37 else at - 1
