"""JSON read so that nothing is lost: numbers stay as written, and what the engine would refuse is refused."""

import json
import zlib
from typing import TypeAlias

import msgspec
import numpy as np
from msgspec import Raw

from sidecar.query.bypass import Bypass, Reason

Json: TypeAlias = "dict[str, Json] | list[Json] | str | int | bool | Raw | None"
"""A number with a fraction or an exponent is `Raw`: its own digits."""

MAX_DEPTH = 100
_NOT_BRACKETS = bytes(set(range(256)) - set(b"{}[]"))
_STEPS = bytes.maketrans(b"{[]}", b"\x01\x01\xff\xff")

encode = msgspec.json.Encoder().encode


def listed(value: Json) -> list[Json]:
    """The engine takes one value in place of an array."""
    return value if isinstance(value, list) else [value]


def gunzip(body: bytes, limit: int) -> bytes:
    inflater = zlib.decompressobj(wbits=zlib.MAX_WBITS | 16)
    try:
        inflated = inflater.decompress(body, limit + 1)
    except zlib.error:
        raise Bypass(Reason.MALFORMED, "broken gzip") from None
    if len(inflated) > limit:
        raise Bypass(Reason.TOO_LARGE)
    if not inflater.eof or inflater.unused_data:
        raise Bypass(Reason.MALFORMED, "not one whole gzip stream")
    return inflated


def check_depth(data: bytes) -> None:
    if data.count(b"{") + data.count(b"[") > MAX_DEPTH and _depth(data) > MAX_DEPTH:
        raise Bypass(Reason.MALFORMED, "nested too deeply")


def decode_object(data: bytes) -> dict[str, Json]:
    check_depth(data)
    try:
        value = _DECODER.decode(data.decode())
    except (ValueError, RecursionError) as error:
        raise Bypass(Reason.MALFORMED, type(error).__name__) from None
    if not isinstance(value, dict):
        raise Bypass(Reason.MALFORMED, "not an object")
    return value


def _depth(data: bytes) -> int:
    """Brackets in strings count too, which errs on the side of bypassing."""
    return int(np.frombuffer(data.translate(_STEPS, _NOT_BRACKETS), np.int8).cumsum().max())


def _object(pairs: list[tuple[str, Json]]) -> dict[str, Json]:
    members = dict(pairs)
    if len(members) != len(pairs):
        raise Bypass(Reason.MALFORMED, "duplicate key")
    return members


def _integer(text: str) -> Json:
    return Raw(text.encode()) if text == "-0" else int(text)


def _constant(text: str) -> Json:
    raise ValueError(text)


_DECODER = json.JSONDecoder(
    object_pairs_hook=_object,
    parse_float=lambda text: Raw(text.encode()),
    parse_int=_integer,
    parse_constant=_constant,
)
