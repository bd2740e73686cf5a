"""Values that people write with a unit, or in a set form."""

import re
from collections.abc import Mapping
from typing import Annotated, Literal, NamedTuple
from urllib.parse import urlsplit

from pydantic import BeforeValidator, PlainSerializer, PlainValidator, WithJsonSchema

_SECONDS = {"ms": 0.001, "s": 1, "m": 60, "h": 3600, "d": 86400}
_BYTES = {"B": 1, "KB": 1 << 10, "MB": 1 << 20, "GB": 1 << 30}
_SPELLINGS = {
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("min", "mins", "minute", "minutes"), "m"),
    **dict.fromkeys(("hr", "hour", "hours"), "h"),
    **dict.fromkeys(("day", "days"), "d"),
    **dict.fromkeys(("msec", "millis", "milliseconds"), "ms"),
    **dict.fromkeys(("k", "ki"), "KB"),
    **dict.fromkeys(("m", "mi", "meg", "megs", "megabytes"), "MB"),
    **dict.fromkeys(("g", "gi", "gig", "gigs", "gigabytes"), "GB"),
}


def _quantity(value: object, kind: str, units: Mapping[str, float], usual: str) -> float:
    if match := re.fullmatch(r"(\d+(?:\.\d+)?) ?([a-zA-Z]*)", str(value).strip()):
        number, unit = match[1], match[2].lower()
        factors = {name.lower(): factor for name, factor in units.items()}
        if factor := factors.get(unit.replace("ib", "b")):
            return float(number) * factor
        if not unit and float(number) == 0:
            return 0
        likely = _SPELLINGS.get(unit)
        likely = likely if likely in units else "ms" if not unit and "ms" in units and float(number) >= 100 else usual
        fix = f"Did you mean {number}{likely}?" if likely != "ms" or unit else f"Did you mean {number}ms, or {number}s?"
    else:
        fix = f"Write a number and a unit, such as 30{usual}."
    raise ValueError(f"{str(value)!r} is not a {kind}. {fix} The units are {', '.join(units)}.")


def seconds(value: object) -> float:
    return _quantity(value, "duration", _SECONDS, "s")


def byte_count(value: object) -> int:
    return int(_quantity(value, "size", _BYTES, "MB"))


class HostPort(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


def _host_port(value: object) -> HostPort:
    match = re.fullmatch(r"(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):(\d{1,5})", str(value).strip())
    if not match or int(match[3]) > 65535:
        raise ValueError(f"{str(value)!r} is not an address. Write HOST:PORT, such as 127.0.0.1:9201.")
    return HostPort(match[1] or match[2], int(match[3]))


def base_url(value: object) -> str:
    url = str(value).strip().rstrip("/")
    if "@" in url:
        raise ValueError("a URL may not hold credentials. The sidecar's own go under `credentials`.")
    try:
        parts = urlsplit(url)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or re.search(r"[\s?#]", url):
        raise ValueError(f"{url!r} is not a URL. Write one such as http://127.0.0.1:9200.")
    return url


def _as_list(value: object) -> object:
    return [part.strip() for part in value.split(",") if part.strip()] if isinstance(value, str) else value


def _written(pattern: str) -> WithJsonSchema:
    return WithJsonSchema({"anyOf": [{"type": "string", "pattern": f"^({pattern})$"}, {"const": 0}]})


Duration = Annotated[float, BeforeValidator(seconds), _written(r"0|[\d.]+ ?(ms|s|m|h|d)")]
Size = Annotated[int, BeforeValidator(byte_count), _written(r"0|[\d.]+ ?(B|[KMG]i?B)")]
Address = Annotated[HostPort, PlainValidator(_host_port), PlainSerializer(str), _written(r".+:\d+")]
Urls = Annotated[list[Annotated[str, BeforeValidator(base_url)]], BeforeValidator(_as_list)]
Ways = Annotated[list[Literal["fallback", "covered"]], BeforeValidator(_as_list)]
Names = Annotated[list[str], BeforeValidator(_as_list)]
