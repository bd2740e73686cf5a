"""Seeded text that is rich in punctuation and Unicode, and the options that it is highlighted with."""

import unicodedata

from tests.differential.indices import some_of

WORDS = """the of a river Rivers stone STONE running garden's l'eau café Cafe\u0301 Straße İstanbul ΣΟΦΟΣ σοφος Москва
москве 東京 東京都 カタカナ ひらがな ガーデン 서울 مدينة नदी 3.14 1,000 42 $5 50% a_b wi-fi U.S.A. Mr. e.g. x@y.org
a/b <b> &amp; co\u00adop \U0001f600 \u2764\ufe0f \u00a9""".split()
_RARE_WORDS = ["שלום", "ไทย", "\U0001d400b", "z" * 300, "\U0001f44d\U0001f3fd", "1\ufe0f\u20e3", "_" * 260 + "a"]
_GAPS = [" "] * 50 + [". "] * 8 + [", "] * 4 + ["! ", "? ", ".  ", ".\n", "\n\n", "\r\n", "\t", "", "", ".", ": ", "; "]
_GAPS += [*"\"'()[]“”\u2018\u2019«»—-…。、\uff01।·\u00a0\u2028\u2029\u200b\u200d\u30fb\u3000\0\x01"]
_GAPS += ['." ', ".) ", '. "', ". (", "... ", " - "]
_ASSIGNED = [chr(code) for code in range(1, 0x3400) if unicodedata.category(chr(code)) != "Cn"]
_OPTIONS = {
    "fragment_size": [0, 1, 7, 20, 50, 150, 1000],
    "number_of_fragments": [0, 1, 2, 30],
    "order": ["score", "none"],
    "no_match_size": [1, 15, 80],
    "encoder": ["html", "default"],
    "require_field_match": [False],
}
_RARE_OPTIONS = {
    "boundary_scanner": ["word", "sentence"],
    "boundary_scanner_locale": ["de-DE"],
    "max_analyzer_offset": [1, 40],
    "type": ["unified"],
}
_TAGS = [
    {"tags_schema": "styled"},
    {"pre_tags": [' <"é>', "x"], "post_tags": ["] "]},
    {"pre_tags": "", "post_tags": ""},
]


def text(rng, most):
    """One in four has rare words and characters, for which a hit may be refused."""
    rarity = rng.choice([0, 0, 0, 0.03])

    def word():
        if rng.random() >= rarity:
            return rng.choice(WORDS)
        return rng.choice([rng.choice(_RARE_WORDS), "".join(rng.choices(_ASSIGNED, k=2))])

    return rng.choice(["", "", " ", "("]) + "".join(word() + rng.choice(_GAPS) for _ in range(rng.randint(1, most)))


def long_text(rng):
    """Mostly plain sentences, across which the highlighter skips from one match to the next."""
    sentences = (f"Some words go {rng.choice(['by', 'past us', 'on and on ' * 20 + 'here'])}." for _ in range(400))
    return "".join(each + rng.choice(" \n") + text(rng, 6) * (rng.random() < 0.15) for each in sentences)


def query(rng):
    return " ".join(rng.sample(WORDS + _RARE_WORDS[:2], rng.randint(1, 4)))


def options(rng):
    return some_of(rng, _OPTIONS, 0.35) | some_of(rng, _RARE_OPTIONS, 0.08) | rng.choice([{}] * 9 + _TAGS)
