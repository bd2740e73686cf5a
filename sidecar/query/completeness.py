"""Whether an answer is whole. A 200 may still be timed out, cut short, or missing a shard."""

import re
from collections.abc import Mapping

import msgspec
from msgspec import Raw, Struct, field

from sidecar.query.bypass import Bypass, Reason

_SIGNS = ("timed_out", "terminated_early", "_shards")
_FILTER_PATH = re.compile(r"(?<=[?&]filter_path=)")
# How nearly every whole answer starts. Reading only that spares a pass over all the hits.
has_usual_start = re.compile(
    rb'\{"took":\d+,(?:"phase_took":\{[^{}]*\},)?"timed_out":false,'
    rb'"_shards":\{"total":(\d+),"successful":\1,"skipped":\d+,"failed":0\},"hits":'
).match


class _Shards(Struct):
    total: int
    successful: int
    failed: int


class _Signs(Struct):
    shards: _Shards = field(name="_shards")
    timed_out: bool = False
    terminated_early: bool = False


_read_signs = msgspec.json.Decoder(_Signs).decode
_read_members = msgspec.json.Decoder(dict[str, Raw]).decode


def is_complete(body: bytes) -> bool:
    if has_usual_start(body) and body.endswith(b"}"):
        return True
    try:
        signs = _read_signs(body)
    except (ValueError, RecursionError):
        return False
    whole = signs.shards.failed == 0 and signs.shards.successful == signs.shards.total
    return whole and not signs.timed_out and not signs.terminated_early


def hidden_signs(parameters: Mapping[str, str]) -> tuple[str, ...]:
    """The top-level keys that must be asked for as well, and cut from the answer again, to see a failure."""
    if "filter_path" not in parameters:
        return ()
    paths = [path.strip() for path in parameters["filter_path"].split(",")]
    for path in paths:
        head = path.removeprefix("-").partition(".")[0]
        if not re.fullmatch(r"\w+", head) or (head in _SIGNS and path != head):
            raise Bypass(Reason.FILTER_PATH)
    if all(path.startswith("-") for path in paths):
        return ()
    hidden = tuple(sign for sign in _SIGNS if sign not in paths)
    if hidden and "pretty" in parameters:
        raise Bypass(Reason.FILTER_PATH)
    return hidden


def showing(url: str, signs: tuple[str, ...]) -> str:
    return _FILTER_PATH.sub(",".join(signs) + ",", url, count=1)


def hiding(body: bytes, signs: tuple[str, ...]) -> bytes:
    try:
        members = _read_members(body)
    except (ValueError, RecursionError):
        raise Bypass(Reason.FORMAT, "a source is not strict JSON") from None
    return msgspec.json.encode({name: value for name, value in members.items() if name not in signs})
