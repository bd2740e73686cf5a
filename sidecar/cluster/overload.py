"""Whether a reply shows the engine to be short of memory or threads. No I/O."""

import msgspec
from msgspec import Raw, Struct, field

from sidecar.query import completeness
from sidecar.query.messages import Reply

STATUSES = frozenset({429, 502, 503, 504})
"""These speak of the engine's state. Any other error may be one caller's alone."""
_CAUSES = (b'"circuit_breaking_exception"', b'rejected_execution_exception"')


class _Shards(Struct):
    failures: Raw = Raw()


class _Failures(Struct):
    """All but these members may hold users' data."""

    status: int = 200
    error: Raw = Raw()
    shards: _Shards = field(default_factory=_Shards, name="_shards")
    responses: list["_Failures"] = []
    docs: list["_Failures"] = []


_read_failures = msgspec.json.Decoder(_Failures).decode


def shows_overload(reply: Reply) -> bool:
    """A 200 can too, in one shard or one item."""
    if completeness.has_usual_start(reply.body):  # That spares two passes over its hits.
        return False
    if b'_exception"' not in reply.body and b'"status":429' not in reply.body:
        return False
    try:
        whole = _read_failures(reply.body)
    except (ValueError, RecursionError):
        return False
    return any(map(_is_refused_for_load, (whole, *whole.responses, *whole.docs)))


def _is_refused_for_load(part: _Failures) -> bool:
    errors = bytes(part.error) + bytes(part.shards.failures)
    return part.status == 429 or any(cause in errors for cause in _CAUSES)
