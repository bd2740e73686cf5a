"""Characters in the classes that segmentation tells apart, and automata over those classes."""

import unicodedata
from collections.abc import Callable, Mapping, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Units = NDArray[np.uint16]
Table = NDArray[np.uint8]

LAST_CODE = 0x1FFFF
"""It has no class, and stands for all later ones too."""
UNKNOWN = 0
STOPPED = 0
START = 1


def codes(ranges: str) -> frozenset[int]:
    """From hexadecimal code points, such as "2e 30-39"."""
    bounds = [[int(end, 16) for end in each.split("-")] for each in ranges.split()]
    return frozenset(code for ends in bounds for code in range(ends[0], ends[-1] + 1))


# Each JDK and each Lucene follows its own version of Unicode. Beside what is as it was in Unicode 3.2, these blocks
# have been the same in all of them since Java 11.
_SETTLED = codes(
    "0-52f 750-77f 7c0-7f5 10d0-10fa 1d00-1dbf 1e00-1fff 200b 20a0-20be 2100-2189 2c60-2c7f 2d30-2d67 30fb"
)
# Whatever is or will be assigned here is a symbol.
_PICTOGRAPHS = codes("2300-2307 23cf-23ff 2600-2767 2b00-2b72 1f000-1f0ff 1f1e6-1faff")
# Unicode 17 has made it a letter without case.
_CHANGING = codes("295")


@cache
def _categories() -> list[str | None]:
    """The general category of each code point, or None where engines may differ on it."""

    def category(code: int) -> str | None:
        if code in _PICTOGRAPHS:
            return "So"
        now, then = unicodedata.category(chr(code)), unicodedata.ucd_3_2_0.category(chr(code))
        is_settled = (now == then or code in _SETTLED) and code not in _CHANGING and now != "Cn"
        return now if is_settled and code <= 0xFFFF else None

    return list(map(category, range(LAST_CODE + 1)))


class Rule(NamedTuple):
    name: str
    categories: str = ""
    characters: frozenset[int] = frozenset()


class Alphabet:
    """Numbers the classes from 1. A rule's characters go before all categories, and else the first rule wins."""

    def __init__(self, *rules: Rule, covers: Callable[[int], bool] = lambda _: True) -> None:
        names = ["unknown", *(rule.name for rule in rules), "other"]
        self.numbers = {name: number for number, name in enumerate(dict.fromkeys(names))}
        by_code = {code: rule.name for rule in reversed(rules) for code in rule.characters}
        by_category = {each: rule.name for rule in reversed(rules) for each in rule.categories.split()}

        def name_of(code: int, category: str | None) -> str:
            if category is None or not covers(code):
                return "unknown"
            return by_code.get(code) or by_category.get(category) or by_category.get(category[0], "other")

        self.classes: Table = np.array([self.numbers[name_of(*each)] for each in enumerate(_categories())], np.uint8)

    def automaton(self, states: Mapping[str, Mapping[str, str]]) -> Table:
        """Each state maps the next states to the classes that lead there, or to `*` for all the rest.

        The first is the start. Any other move stops the automaton, as does one to "stopped".
        """
        numbers = {name: number for number, name in enumerate(["stopped", *states])}
        moves = np.zeros((32, 32), np.uint8)
        for state, targets in states.items():
            for target, names in sorted(targets.items(), key=lambda move: "*" not in move[1]):
                taken = self.numbers if "*" in names else names.split()
                moves[numbers[state], [self.numbers[name] for name in taken]] = numbers[target]
        moves[:, UNKNOWN] = STOPPED
        return moves


def flags(states: Sequence[str], marked: str) -> Table:
    """1 for each of the marked states, by its number."""
    table = np.zeros(32, np.uint8)
    table[[START + states.index(name) for name in marked.split()]] = 1
    return table
