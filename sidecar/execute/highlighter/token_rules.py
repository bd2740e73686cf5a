"""Lucene's standard tokenizer, which follows the word boundaries of Unicode's annex 29, and its lower case."""

import unicodedata

import numpy as np

from sidecar.execute.highlighter.characters import Alphabet, Rule, Units, codes, flags

# Latin, Greek, Cyrillic, Armenian, Arabic, Indic scripts, Georgian, Ethiopic, CJK, punctuation and symbols.
# Hebrew and the scripts of South-East Asia have rules of their own.
_COVERED = codes(
    """0-556 561-587 600-6ff 900-dff 10d0-137c 1d00-2bff 3000-30ff 3400-9fff ac00-d7a3 fe00-fe0f feff-ff9d ffe0-ffe6"""
) - codes(
    # These are not in the class that their category suggests.
    """60d 66b 66c 6dd 20e3 2139 24b6-24e9 3005-3007 3021-303f 309b 309c 30a0 ff10-ff19"""
)

ALPHABET = Alphabet(
    Rule("other", "", codes("24 2b 3c-3e 5e 60 7c 7e a8 ac af b0 b1 b4 b8 d7 f7 200b 2212")),
    Rule("ideograph", "", codes("3041-3096 309d-309f 3400-9fff")),
    Rule("katakana", "", codes("30a1-30fa 30fc-30ff ff66-ff9d")),
    Rule("letter", "L"),
    Rule("digit", "Nd"),
    Rule("mark", "M Cf"),
    Rule("connector", "Pc", codes("202f")),
    Rule("in_word", "", codes("3a b7 387 2027 ff1a")),
    Rule("in_number", "", codes("2c 3b 37e 60c 2044 ff0c ff1b")),
    Rule("in_either", "", codes("27 2e 2018 2019 2024 ff07 ff0e")),
    Rule("pictograph", "So Sm Cs", codes("203c 2049")),
    Rule("unknown", "Nl Sk"),
    covers=_COVERED.__contains__,
)
CLASSES = ALPHABET.classes[:0x10000].copy()
"""By UTF-16 unit. Each half of a surrogate pair is unknown."""
PICTOGRAPH = ALPHABET.numbers["pictograph"]
"""It is a token or a part of none, but never a part of a word."""

_JOINED = {"word": "letter", "number": "digit", "connected": "connector"}
_STATES = {
    "start": _JOINED | {"connected": "", "connectors": "connector", "katakana": "katakana", "ideograph": "ideograph"},
    "connectors": _JOINED | {"connected": "", "connectors": "connector mark", "katakana": "katakana"},
    "word": _JOINED | {"word": "letter mark", "in_word": "in_word in_either"},
    "in_word": {"in_word": "mark", "word": "letter"},
    "number": _JOINED | {"number": "digit mark", "in_number": "in_number in_either"},
    "in_number": {"in_number": "mark", "number": "digit"},
    "katakana": {"katakana": "katakana mark", "connected": "connector"},
    "connected": _JOINED | {"connected": "connector mark", "katakana": "katakana"},
    "ideograph": {"ideograph": "mark"},
}
MOVES = ALPHABET.automaton(_STATES)
ENDS = flags(list(_STATES), "word number katakana connected ideograph")

SEPARATES = np.zeros(0x10000, np.uint8)
"""1 for the ASCII characters that no token has, whatever stands beside them."""
SEPARATES[:128] = CLASSES[:128] == ALPHABET.numbers["other"]
SEPARATES[list(b'"#*')] = 0

ANY_CASE = 0


def _lower(code: int) -> int:
    """One character at a time, as Java has it. Versions differ on the case of the rarer ones."""
    character = chr(code)
    if not CLASSES[code] and unicodedata.category(character) in ("Lu", "Lt", "Cn", "Cs", "Nl", "So"):
        return ANY_CASE
    return ord(character.lower()[0])


LOWER: Units = np.array(list(map(_lower, range(0x10000))), np.uint16)
