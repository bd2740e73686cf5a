"""`_msearch` taken apart into its items, and put together again."""

from collections.abc import Sequence

import msgspec
from msgspec import Raw, Struct

from sidecar.query import strict_json
from sidecar.query.bypass import Bypass, Reason
from sidecar.query.messages import Reply
from sidecar.query.strict_json import Json
from sidecar.query.templates import Search

_OK = b',"status":200}'


class Item(Struct, frozen=True, gc=False):
    lines: bytes
    """Its header and body, as the client wrote them."""
    search: Search | Reason


class MultiSearch(Struct, frozen=True, gc=False):
    index: str
    items: tuple[Item, ...]


class _Envelope(Struct):
    took: int
    responses: list[Raw]


class _Outcome(Struct):
    status: int = 500


def pairs_of_lines(body: bytes) -> list[tuple[bytes, bytes]]:
    """Each item's header and body."""
    *lines, rest = body.split(b"\n")
    if rest or not lines or len(lines) % 2 or not all(line.strip() for line in lines):
        raise Bypass(Reason.MALFORMED, "not pairs of lines")
    return list(zip(lines[::2], lines[1::2], strict=True))


def parameters_in(header: bytes) -> dict[str, str]:
    return {name: _as_parameter(value) for name, value in strict_json.decode_object(header).items()}


def _as_parameter(value: Json) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str) and value:
        return value
    if isinstance(value, list) and value and all(isinstance(part, str) and part and "," not in part for part in value):
        return ",".join(map(str, value))
    raise Bypass(Reason.UNKNOWN, "a header value")


def split_responses(body: bytes) -> tuple[int, list[bytes]]:
    """The time that the engine took, and each item's response."""
    try:
        envelope = msgspec.json.decode(body, type=_Envelope)
    except (ValueError, RecursionError):
        raise Bypass(Reason.FORMAT, "a source is not strict JSON") from None
    return envelope.took, [bytes(response) for response in envelope.responses]


def joined_responses(took: int, replies: Sequence[Reply]) -> list[bytes | memoryview]:
    """The parts of the whole answer. Nothing is copied. An item's error is as it stood in an `_msearch`."""
    parts: list[bytes | memoryview] = []
    for reply in replies:
        parts += (b",", memoryview(reply.body)[:-1], _OK) if reply.status == 200 else (b",", reply.body)
    return [b'{"took":%d,"responses":[' % took, *parts[1:], b"]}"]


def status_of(item: bytes) -> int:
    return 200 if item.endswith(_OK) else msgspec.json.decode(item, type=_Outcome).status


def as_answer(item: bytes) -> bytes | None:
    """What `_search` would have said, if the item succeeded."""
    return item[: -len(_OK)] + b"}" if item.endswith(_OK) else None
