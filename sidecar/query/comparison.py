"""Promise 2 as a function: how an answer differs from the engine's."""

import re
from collections.abc import Iterator, Sequence
from decimal import Decimal
from typing import Any

import msgspec

from sidecar.query.messages import Reply
from sidecar.query.targets import Window

_TOLERANCE = Decimal("1e-6")
_TOOK = re.compile(rb'\{"took":\d+,')
_COUNT = re.compile(rb'\A\{"count":(\d+)|"total":(?:\{"value":)?(\d+)[^[]*"max_score":null,"hits":\[\]')
# Under these keys stands the user's own data, where "_score" is a name like any other.
_DATA = frozenset({"_source", "fields", "highlight", "meta"})
_SHOWN = 80

_decode = msgspec.json.Decoder(float_hook=Decimal).decode
_encode = msgspec.json.Encoder(decimal_format="number").encode


def difference(expected: Reply, actual: Reply) -> str | None:
    """The first one, as a path and both values. None if the answers agree."""
    if expected.status != actual.status:
        return f"status: expected {expected.status}, got {actual.status}"
    if _after_took(expected.body) == _after_took(actual.body):
        return None
    try:
        one, other = _comparable(_decode(expected.body)), _comparable(_decode(actual.body))
        return next(_differences(one, other, "", scored=True), None)
    except (ValueError, RecursionError):
        return "the bodies differ, and are not both JSON"


def merged(whole: Reply, shards: Sequence[Reply], window: Window) -> Reply:
    """`whole`, with its hits taken from each shard's own answer. They are sorted by score, and start at the first."""
    try:
        answer = _decode(whole.body)
        hits = [hit for shard in shards for hit in _decode(shard.body)["hits"]["hits"]]
    except (ValueError, RecursionError):
        return whole
    hits.sort(key=lambda hit: -hit["_score"])
    answer["hits"] |= {"max_score": hits[0]["_score"] if hits else None, "hits": hits[window.start : window.end]}
    return Reply(whole.status, whole.headers, _encode(answer))


def has_several_hits(reply: Reply) -> bool:
    """On its page, or in its count if it has no page."""
    counted = _COUNT.search(reply.body, 0, 500)
    return reply.body.count(b'{"_index":') > 1 or bool(counted and int(counted[1] or counted[2]) > 1)


def recall(expected: Reply, actual: Reply, depth: int = 10) -> float:
    """The share of the engine's first hits that are among as many of the answer's."""
    wanted, found = (_first_hits(reply.body, depth) for reply in (expected, actual))
    return len(wanted & found) / len(wanted) if wanted else float(not found)


def _first_hits(body: bytes, depth: int) -> set[tuple[int, str, str]]:
    try:
        answer = _decode(body)
        return {
            (number, hit.get("_index"), hit.get("_id"))
            for number, part in enumerate(answer.get("responses", [answer]))
            for hit in part.get("hits", {}).get("hits", [])[:depth]
        }
    except (ValueError, AttributeError, TypeError):
        return set()


def _after_took(body: bytes) -> bytes:
    took = _TOOK.match(body)
    return body[took.end() :] if took else body


def _comparable(answer: Any) -> Any:
    if isinstance(answer, dict):
        if "took" in answer:
            answer["took"] = 0
        if isinstance(answer.get("phase_took"), dict):
            answer["phase_took"] = dict.fromkeys(answer["phase_took"], 0)
        if isinstance(answer.get("error"), dict):  # Its details name whichever shard failed first.
            answer["error"] = answer["error"].get("type")
        if isinstance(answer.get("responses"), list):
            answer["responses"] = list(map(_comparable, answer["responses"]))
    return answer


def _differences(expected: Any, actual: Any, path: str, *, scored: bool) -> Iterator[str]:
    if isinstance(expected, dict | list) and _encode(expected) == _encode(actual):  # That is far quicker than a walk.
        return
    if isinstance(expected, dict) and isinstance(actual, dict):
        for name in expected | actual:
            at = f"{path}.{name}".lstrip(".")
            if name not in actual or name not in expected:
                yield f"{at}: missing" if name in expected else f"{at}: not in the engine's answer"
            elif not (scored and _agrees_as_score(name, expected, actual)):
                yield from _differences(expected[name], actual[name], at, scored=scored and name not in _DATA)
    elif isinstance(expected, list) and isinstance(actual, list):
        for number, (one, other) in enumerate(zip(expected, actual, strict=False)):
            yield from _differences(one, other, f"{path}[{number}]", scored=scored)
        if len(expected) != len(actual):
            yield f"{path}: expected {len(expected)} items, got {len(actual)}"
    elif type(expected) is not type(actual) or expected != actual:
        yield f"{path}: expected {_shown(expected)}, got {_shown(actual)}"


def _agrees_as_score(name: str, expected: dict[str, Any], actual: dict[str, Any]) -> bool:
    one, other = expected[name], actual[name]
    if name == "sort" and isinstance(one, list) and isinstance(other, list) and len(one) == len(other):
        pairs = zip(one, other, strict=True)
        return all(_close(a, b) if isinstance(a, Decimal) and a == expected.get("_score") else a == b for a, b in pairs)
    return name in ("_score", "max_score") and _close(one, other)


def _close(one: object, other: object) -> bool:
    return isinstance(one, Decimal) and isinstance(other, Decimal) and abs(one - other) <= _TOLERANCE * abs(one)


def _shown(value: object) -> str:
    text = str(value) if isinstance(value, Decimal) else msgspec.json.encode(value).decode()
    return text if len(text) <= _SHOWN else text[:_SHOWN] + "..."
