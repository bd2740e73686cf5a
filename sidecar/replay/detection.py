"""Tells a log's format from its first lines."""

import json
import re
from collections.abc import Callable, Sequence
from contextlib import suppress

from sidecar.replay.access_logs import is_access_line
from sidecar.replay.counts import are_counted_lines
from sidecar.replay.dev_tools import is_curl_line, is_request_line
from sidecar.replay.formats import Format
from sidecar.replay.lines import Line
from sidecar.replay.slow_logs import find_columns, has_entry
from sidecar.replay.tables import find_layout

_JSON_OBJECT = re.compile(r'\s*\{\s*("[^"]*"\s*:.*)?\}\s*$').match
_START_OF_JSON = re.compile(r'\s*(\[\s*([{\["].*|\])?|\{\s*("[^"]*"\s*:.*)?)\s*$').match
_TITLE_LINES = 5


def detect(sample: Sequence[Line]) -> Format:
    """`sample` has no blank lines."""
    texts = [line.text for line in sample]

    def most(holds: Callable[[str], object]) -> bool:
        return 2 * sum(map(bool, map(holds, texts))) >= len(texts)

    if not texts:
        return Format.LINES
    has_bodies = any(text.lstrip().startswith("{") for text in texts)
    if any(map(is_request_line, texts)) and (has_bodies or most(is_request_line)) and not most(_has_http_version):
        return Format.DEVTOOLS
    if any(map(is_curl_line, texts)) and (has_bodies or is_curl_line(texts[0]) or most(is_curl_line)):
        return Format.DEVTOOLS
    if _are_joined_documents(texts[0]):
        return Format.JSON
    if any(map(_JSON_OBJECT, texts[:_TITLE_LINES])) and most(_JSON_OBJECT) and not _starts_a_document(texts[0]):
        return Format.NDJSON
    if _START_OF_JSON(texts[0]):
        return Format.JSON
    if any(map(has_entry, texts)) or find_columns(sample):
        return Format.SLOWLOG
    # Only `uniq -c` sets its numbers to the right. An access log's lines may start with a status.
    if any(text.startswith(" ") for text in texts) and are_counted_lines(sample):
        return Format.COUNTS
    if most(is_access_line) or any(text.startswith("#Fields:") for text in texts):
        return Format.ACCESS
    if are_counted_lines(sample):
        return Format.COUNTS
    return Format.TABLE if find_layout(sample) else Format.LINES


def _are_joined_documents(text: str) -> bool:
    """Firehose puts nothing between its records."""
    with suppress(ValueError, RecursionError):
        return text.startswith("{") and text.startswith("{", json.JSONDecoder().raw_decode(text)[1])
    return False


def _has_http_version(text: str) -> bool:
    return " HTTP/" in text


def _starts_a_document(text: str) -> bool:
    return bool(_START_OF_JSON(text)) and not _JSON_OBJECT(text)
