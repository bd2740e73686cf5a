"""How the engine's Java prints a double, and orders the keys of a map."""

from functools import lru_cache

from msgspec import Raw

from sidecar.query.refusal import Obstacle, Refusal

_MAX_KEYS_REMEMBERED = 200


def java_double(value: str | float) -> Raw:
    """Raises `Refusal` outside the range in which versions of Java agree on the digits."""
    number = float(value)
    if not number or 1e-3 <= abs(number) < 1e7:
        return Raw(repr(number).encode())
    if not 1e-15 < abs(number) < 1e15:
        raise Refusal(Obstacle.UNCERTAIN)
    digits = len(repr(abs(number)).partition("e")[0].replace(".", "").strip("0"))
    mantissa, _, exponent = f"{number:.{max(digits - 1, 1)}e}".partition("e")
    return Raw(f"{mantissa}E{int(exponent)}".encode())


def in_engines_order(names: tuple[str, ...]) -> tuple[str, ...]:
    """That of Java's `HashMap`, in which the engine holds a filtered source, highlights and aggregations."""
    if len(names) < 2:
        return names
    return _by_bucket(names) if len(names) <= _MAX_KEYS_REMEMBERED else _by_bucket.__wrapped__(names)


@lru_cache(maxsize=256)
def _by_bucket(names: tuple[str, ...]) -> tuple[str, ...]:
    buckets = 16
    while len(names) > 0.75 * buckets:
        buckets *= 2

    def bucket(name: str) -> int:
        code = 0
        for unit in memoryview(name.encode("utf-16-le")).cast("H"):
            code = (31 * code + unit) & 0xFFFFFFFF
        return (code ^ code >> 16) % buckets

    return tuple(sorted(names, key=bucket))
