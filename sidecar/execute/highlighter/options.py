"""What a search asks of one field's highlights."""

import re
from enum import IntEnum
from typing import NamedTuple

from sidecar.query.strict_json import Json

# Only the other highlighters read these.
_IGNORED = "boundary_chars boundary_max_scan fragmenter fragment_offset phrase_limit highlight_filter force_source"
_SCHEMAS = {"default": "<em>", "styled": '<em class="hlt1">'}
_LOCALE = re.compile(r"(?!th)[a-z]{2}(-[A-Z]{2})?")
_TAG = re.compile("[^\0\ufffe\uffff]{0,200}")
_MAX_NUMBER = (1 << 31) - 1


class Cut(IntEnum):
    WHOLE_VALUE = 0
    SENTENCE = 1
    WORD = 2
    SIZED = 3
    """Whole sentences up to the fragment size, or a part of a longer one."""


class Options(NamedTuple):
    opening: str = "<em>"
    closing: str = "</em>"
    escapes_html: bool = False
    cut: Cut = Cut.SIZED
    fragment_size: int = 100
    fragments: int = 5
    best_first: bool = False
    no_match_size: int = 0
    last_offset: int | None = None
    """No token that starts later in its value is a match."""
    requires_field_match: bool = True


class _Unsupported(Exception):
    pass


def options_of(given: dict[str, Json]) -> Options | None:
    """`given` has the field's own options over those for all fields. None if the engine must honour them."""
    rest = {name: value for name, value in given.items() if name not in _IGNORED.split()}
    try:
        _choice(rest, "type", "unified")
        size, fragments = _number(rest, "fragment_size", 100), _number(rest, "number_of_fragments", 5)
        if _choice(rest, "boundary_scanner", "sentence", "word") == "word":
            cut = Cut.WORD
        else:
            cut = Cut.SIZED if size else Cut.SENTENCE
        options = Options(
            *_tags(rest),
            escapes_html=_choice(rest, "encoder", "default", "html") == "html",
            cut=cut if fragments else Cut.WHOLE_VALUE,
            fragment_size=size,
            fragments=fragments or _MAX_NUMBER,
            best_first=_choice(rest, "order", "none", "score") == "score",
            no_match_size=_number(rest, "no_match_size", 0),
            last_offset=_number(rest, "max_analyzer_offset", 0) if "max_analyzer_offset" in rest else None,
            requires_field_match=_choice(rest, "require_field_match", True, False) is True,
        )
    except _Unsupported:
        return None
    has_usual_locale = _LOCALE.fullmatch(str(rest.pop("boundary_scanner_locale", "en")))
    return options if has_usual_locale and not rest and options.last_offset != 0 else None


def _choice(rest: dict[str, Json], name: str, *allowed: Json) -> Json:
    """The first is the default."""
    value = rest.pop(name, allowed[0])
    if type(value) is not type(allowed[0]) or value not in allowed:
        raise _Unsupported
    return value


def _number(rest: dict[str, Json], name: str, default: int) -> int:
    value = rest.pop(name, default)
    if type(value) is not int or not 0 <= value <= _MAX_NUMBER:
        raise _Unsupported
    return value


def _tags(rest: dict[str, Json]) -> tuple[str, str]:
    """Only the first of each is used. Beside a schema they stay in `rest`, since the order of the keys then decides."""
    if "tags_schema" in rest:
        return _SCHEMAS[str(_choice(rest, "tags_schema", *_SCHEMAS))], "</em>"
    opening, closing = rest.pop("pre_tags", "<em>"), rest.pop("post_tags", "</em>")
    return _first_tag(opening), _first_tag(closing)


def _first_tag(tags: Json) -> str:
    tag = tags[0] if isinstance(tags, list) and tags else tags
    if not isinstance(tag, str) or not _TAG.fullmatch(tag):
        raise _Unsupported
    return tag
