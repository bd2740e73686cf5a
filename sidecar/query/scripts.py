"""The allowlist of scripts: inline Painless that can name nothing but a document, its parameters and arithmetic."""

import re

from sidecar.query.bypass import Bypass, Reason
from sidecar.query.strict_json import Json

_MAX_LENGTH = 4000
# A string has no character that could start or end a comment or a regular expression, so none can hide code.
_TOKEN = re.compile(
    r"""\s*(?:(?P<name>[A-Za-z_]\w*)|[0-9]+(?:\.[0-9]+)?(?:[eE][+-]?[0-9]+)?[dDfFlL]?|'[\w .@-]*'|"[\w .@-]*"
    |(?P<sign>(?!::|->|//|/\*)[-+*/%<>=!&|^?:;,.()\[\]{}]))""",
    re.ASCII | re.VERBOSE,
)
_CLASSES = frozenset("Math Long Integer Double Float String".split())
_CALLED = frozenset(
    """if else for while return saturation sigmoid cosineSimilarity dotProduct l1norm l2norm decayNumericLinear
    decayNumericExp decayNumericGauss""".split()
)
_MEMBERS = frozenset(
    """value values length empty size isEmpty getValue get contains containsKey getOrDefault equals startsWith endsWith
    toLowerCase toUpperCase millis getMillis toInstant toEpochMilli toEpochSecond year getYear parseLong parseInt
    parseDouble parseFloat intValue longValue doubleValue floatValue MAX_VALUE MIN_VALUE E PI abs min max log log10
    log1p exp pow sqrt cbrt floor ceil round signum sin cos tan tanh atan""".split()
)
# As a string, one of the engine's own objects shows its address.
_names_a_lookup = re.compile(r"""['".]\s*(_?doc|_fields)\b""").search
_KEYS = frozenset({"source", "inline", "lang", "params"})


def script(value: Json, clock_fields: set[str]) -> Json:
    """A stored one is refused, since its text is not in the request."""
    given = value if isinstance(value, dict) else {"source": value}
    sources = [given[name] for name in ("source", "inline") if name in given]
    is_painless = _KEYS.issuperset(given) and given.get("lang", "painless") == "painless"
    if not (is_painless and len(sources) == 1 and isinstance(sources[0], str) and is_arithmetic(sources[0])):
        raise Bypass(Reason.SCRIPT, "it is not inline Painless that only computes")
    return value


def is_arithmetic(source: str) -> bool:
    """Whether it provably reads neither the clock nor chance."""
    if len(source) > _MAX_LENGTH or _names_a_lookup(source):
        return False
    tokens, at, source = ["", ""], 0, source.rstrip()
    while at < len(source):
        if (found := _TOKEN.match(source, at)) is None:
            return False
        tokens.append(found["name"] or found["sign"] or "0")
        at = found.end()
    tokens.append("")
    return all(_is_harmless(*tokens[at - 2 : at + 2]) for at in range(2, len(tokens) - 1) if tokens[at].isidentifier())


def _is_harmless(owner: str, before: str, name: str, after: str) -> bool:
    if before == ".":
        return name in _MEMBERS or (owner == "params" and after != "(")
    if name[0].isupper():
        return name in _CLASSES
    if name in ("doc", "params"):
        return after in ("[", ".")
    return name != "new" and (after != "(" or name in _CALLED)
