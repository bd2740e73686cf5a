"""Where the JDK's `BreakIterator` ends a sentence, in every locale but Thai."""

from sidecar.execute.highlighter.characters import Alphabet, Rule, codes, flags

ALPHABET = Alphabet(
    Rule("ignored", "Mn Me Cf"),
    Rule("lower", "Ll"),
    Rule("capital", "L"),
    Rule("digit", "N"),
    Rule("space", "Zs", codes("9 a c d 2028")),
    Rule("opener", "Ps Pi"),
    Rule("closer", "Pe Pf"),
    Rule("quote", "", codes("22 27")),
    Rule("comma", "", codes("2c")),
    Rule("period", "", codes("2e ff0e")),
    Rule("terminator", "", codes("21 3f 3002 ff01 ff1f")),
    Rule("danda", "", codes("964 965")),
    Rule("paragraph", "", codes("2029")),
)

_IN_TEXT = {"text": "*", "ended": "paragraph", "period": "period", "terminator": "terminator"}
_SIGNS = "danda other opener"
_LETTERS = "capital lower"
# A period may be an abbreviation's, so it ends a sentence only if the right kind of letter follows.
_FORWARD = {
    "text": _IN_TEXT | {"danda": "danda"},
    "ended": {},
    "danda": {"danda": "space"},
    "terminator": {"ended": "paragraph", "terminator": "period quote terminator closer", "terminator_gap": "space"},
    "terminator_gap": {"ended": "paragraph", "terminator_gap": "space"},
    "period": _IN_TEXT | {"period": "period closer", "quote": "quote", "signs": _SIGNS, "gap": "space"},
    "quote": _IN_TEXT
    | {"period": "period closer", "quote": "quote", "confirmed": _LETTERS, "only_signs": _SIGNS, "gap": "space"},
    "gap": _IN_TEXT | {"signs": f"quote {_SIGNS}", "confirmed": "capital", "wide_gap": "space"},
    "wide_gap": _IN_TEXT | {"only_signs": f"quote {_SIGNS}", "confirmed": _LETTERS, "wide_gap": "space"},
    "signs": _IN_TEXT | {"signs": f"quote {_SIGNS}", "confirmed": _LETTERS},
    "only_signs": {"signs": f"quote {_SIGNS}", "confirmed": _LETTERS},
    "confirmed": {},
}
FORWARD = ALPHABET.automaton(_FORWARD)
ENDS = flags(list(_FORWARD), "text ended danda terminator terminator_gap")
MAY_END = flags(list(_FORWARD), "period quote gap wide_gap")
CONFIRMS = flags(list(_FORWARD), "confirmed")

_BEFORE = {"between": "*", "capital": "comma capital opener", "lower": "lower digit", "sign": "danda other"}
_STOPS = "period terminator"
# From an offset back to a place that is taken for a boundary, though it often is none.
BACKWARD = ALPHABET.automaton(
    {
        "start": _BEFORE,
        "between": _BEFORE | {"stopped": "paragraph"},
        "capital": _BEFORE | {"stopped": "paragraph terminator"},
        "lower": _BEFORE
        | {"lower": "lower digit quote opener", "found": "terminator", "lower_closer": "closer", "lower_gap": "space"},
        "lower_gap": _BEFORE | {"found": "terminator", "lower_closer": "quote closer", "lower_gap": "space"},
        "lower_closer": _BEFORE | {"found": "terminator", "lower_closer": "quote closer"},
        "sign": _BEFORE
        | {"sign": "danda other quote opener", "found": _STOPS, "sign_closer": "closer", "sign_gap": "space"},
        "sign_gap": _BEFORE | {"found": _STOPS, "sign_closer": "quote closer", "sign_gap": "space"},
        "sign_closer": _BEFORE | {"found": _STOPS, "sign_closer": "quote closer"},
        "found": {},
    }
)
