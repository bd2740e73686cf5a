"""Where the JDK's `BreakIterator` ends a word, in every locale but Thai."""

from sidecar.execute.highlighter.characters import Alphabet, Rule, codes, flags

ALPHABET = Alphabet(
    Rule("ignored", "Cf"),
    Rule("mark", "Mn Me"),
    Rule("letter", "L Mc"),
    Rule("digit", "N"),
    Rule("space", "Zs", codes("9")),
    Rule("return", "", codes("d")),
    Rule("newline", "", codes("a c 2028 2029")),
    Rule("control", "Cc"),
    Rule("soft_hyphen", "", codes("ad")),
    Rule("dash", "Pd Pc", codes("2027")),
    Rule("period", "", codes("2e")),
    Rule("quote", "", codes("22 27")),
    Rule("comma", "", codes("2c 66b")),
    Rule("prefix", "Sc", codes("23")),
    Rule("suffix", "", codes("25 26 a2 66a 2030 2031")),
    Rule("danda", "", codes("964 965")),
    Rule("kanji", "", codes("3005 4e00-9fa5 f900-fa2d")),
    Rule("hiragana", "", codes("3041-3094 309d 309e")),
    Rule("katakana", "", codes("30a1-30fa 30fd 30fe")),
    Rule("kana_sign", "", codes("309b 309c 30fb 30fc")),
    Rule("voicing", "", codes("3099 309a")),
)

_MARKS = "mark voicing"
_KANA_SIGNS = "kana_sign voicing"
_FORWARD = {
    "start": {
        "marked": "*",
        "ended": "control mark newline soft_hyphen",
        "word": "letter",
        "number": "digit",
        "prefix": "prefix period",
        "space": "space",
        "return": "return",
        "first_kanji": "kanji",
        "first_hiragana": "hiragana",
        "first_katakana": "katakana",
        "first_kana_sign": "kana_sign",
        "kana": "voicing",
    },
    "ended": {},
    "marked": {"marked": _MARKS},
    "word": {
        "word": f"letter {_MARKS}",
        "joined": "period quote dash soft_hyphen",
        "danda": "danda",
        "number": "digit",
    },
    "joined": {"word": "letter"},
    "danda": {"number": "digit"},
    "number": {"number": f"digit {_MARKS}", "separated": "period quote comma", "word": "letter", "ended": "suffix"},
    "separated": {"number": "digit"},
    "prefix": {"marked": _MARKS, "number": "digit"},
    "space": {"space": f"space {_MARKS}", "return": "return", "ended": "newline"},
    "return": {"ended": "newline"},
    "first_kanji": {"marked": _MARKS, "kanji": "kanji"},
    "kanji": {"kanji": "kanji"},
    "first_hiragana": {"marked": "mark", "first_hiragana": "voicing", "hiragana": "hiragana kana_sign"},
    "hiragana": {"hiragana": f"hiragana {_KANA_SIGNS}"},
    "first_katakana": {"marked": "mark", "first_katakana": "voicing", "katakana": "katakana kana_sign"},
    "katakana": {"katakana": f"katakana {_KANA_SIGNS}"},
    "first_kana_sign": {
        "marked": "mark",
        "first_kana_sign": "voicing",
        "kana": "kana_sign",
        "hiragana": "hiragana",
        "katakana": "katakana",
    },
    "kana": {"kana": _KANA_SIGNS, "hiragana": "hiragana", "katakana": "katakana"},
}
FORWARD = ALPHABET.automaton(_FORWARD)
ENDS = flags(list(_FORWARD), " ".join(_FORWARD.keys() - {"joined", "separated"}))

_MARKED = {
    "found": "prefix other",
    "mark": _MARKS,
    "letter": "letter",
    "digit": "digit",
    "in_either": "period quote",
    "in_word": "dash danda",
    "in_number": "comma suffix",
    "space": "space",
    "kanji": "kanji",
    "hiragana": "hiragana",
    "katakana": "katakana",
    "kana": "kana_sign",
}
_ALPHANUMERIC = {"mark": _MARKS, "letter": "letter", "digit": "digit"}
# From an offset back to a pair of characters that no word holds.
BACKWARD = ALPHABET.automaton(
    {
        "start": _MARKED
        | {
            "found": "prefix other control",
            "in_word": "dash danda soft_hyphen",
            "space": "space return",
            "newline": "newline",
        },
        "found": {},
        "mark": _MARKED,
        "letter": _ALPHANUMERIC | {"in_either": "period quote", "in_word": "dash soft_hyphen"},
        "digit": _ALPHANUMERIC
        | {"in_either": "period quote", "in_word": "danda", "in_number": "comma", "found": "prefix"},
        "in_either": _ALPHANUMERIC,
        "in_word": {"mark": _MARKS, "letter": "letter"},
        "in_number": {"mark": _MARKS, "digit": "digit"},
        "space": {"mark": _MARKS, "space": "space"},
        "newline": {"mark": _MARKS, "space": "space return"},
        "kanji": {"kanji": "kanji"},
        "kana": {"mark": "voicing", "kana": "kana_sign", "hiragana": "hiragana", "katakana": "katakana"},
        "hiragana": {"mark": "voicing", "kana": "kana_sign", "hiragana": "hiragana"},
        "katakana": {"mark": "voicing", "kana": "kana_sign", "katakana": "katakana"},
    }
)
