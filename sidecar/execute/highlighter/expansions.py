"""Whether a token is one of those that a fuzzy word or a prefix stands for."""

import numpy as np
from numpy.typing import NDArray

from sidecar.execute.highlighter.characters import Units
from sidecar.execute.highlighter.token_rules import LOWER
from sidecar.jit import checked

EDITS = 0
PREFIX_LENGTH = 1
TRANSPOSES = 2
IS_PREFIX = 3
"""The columns of a term's rule."""
RULE_LENGTH = 4


@checked
def is_expansion(token: Units, term: Units, rule: NDArray[np.int32], rows: NDArray[np.int32]) -> bool:
    """`rows` is room for three rows of distances. Each unit must be a whole character."""
    edits = rule[EDITS]
    if len(token) < len(term) - edits or (len(token) > len(term) + edits and not rule[IS_PREFIX]):
        return False
    fixed = min(rule[PREFIX_LENGTH], len(term)) if edits else len(term)
    for at in range(fixed):
        if at >= len(token) or LOWER[token[at]] != term[at]:
            return False
    return not edits or _distance(token[fixed:], term[fixed:], rule[TRANSPOSES] != 0, rows) <= edits


@checked
def may_be_in(run: Units, term: Units, rule: NDArray[np.int32]) -> bool:
    """For text whose tokens are not known. Each ASCII character of the term that it lacks takes an edit."""
    lacking = 0
    for wanted in term:
        is_there = wanted >= 128
        for unit in run:
            is_there |= LOWER[unit] == wanted
        lacking += not is_there
    return bool(lacking <= rule[EDITS])


@checked
def _distance(token: Units, term: Units, transposes: bool, rows: NDArray[np.int32]) -> int:
    """Levenshtein's, in which two neighbours may also swap for one edit."""
    for across in range(len(term) + 1):
        rows[0, across] = across
    for down in range(1, len(token) + 1):
        row, above, unit = down % 3, (down - 1) % 3, LOWER[token[down - 1]]
        rows[row, 0] = down
        for across in range(1, len(term) + 1):
            replaced = rows[above, across - 1] + (unit != term[across - 1])
            least = min(replaced, min(rows[above, across], rows[row, across - 1]) + 1)
            if transposes and min(down, across) > 1 and unit == term[across - 2]:
                is_swap = LOWER[token[down - 2]] == term[across - 1]
                least = min(least, rows[(down - 2) % 3, across - 2] + 1) if is_swap else least
            rows[row, across] = least
    return int(np.int64(rows[len(token) % 3, len(term)]))
