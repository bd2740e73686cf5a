"""Reads the options of a clause, a sort or an aggregation. Each reader takes out those that it understands."""

from msgspec import Raw

from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.strict_json import Json

_LARGEST = 1_000_000


def options_in(value: Json) -> dict[str, Json]:
    """A copy. The engine mostly refuses a null, where the readers would take it for an option left out."""
    if not isinstance(value, dict) or any(member is None for member in value.values()):
        raise Refusal(Obstacle.UNSUPPORTED, "a null or a shorthand where options were expected")
    return dict(value)


def require_no_more(options: dict[str, Json]) -> None:
    if options:
        first, *others = (Refusal(Obstacle.UNSUPPORTED, f"`{name}`", _remedy_for(name)) for name in options)
        raise Refusal(first.obstacle, str(first), first.remedy, tuple(others))


def _remedy_for(name: str) -> str:
    if name in ("q", "df"):
        return 'Send the text in the body, as `{"query": {"query_string": {"query": "..."}}}`.'
    return f"Leave `{name}` out of the search."


def take_real(options: dict[str, Json], name: str, usual: float) -> float:
    value = options.pop(name, Raw(repr(usual).encode()))
    if isinstance(value, Raw) or type(value) is int:
        return float(bytes(value) if isinstance(value, Raw) else str(value))
    raise Refusal(Obstacle.UNSUPPORTED, f"`{name}` is no number")


def take_factor(options: dict[str, Json], name: str, usual: float) -> float:
    if not 0 <= (number := take_real(options, name, usual)) < _LARGEST:
        raise Refusal(Obstacle.UNSUPPORTED, f"the value of `{name}`")
    return number


def take_count(options: dict[str, Json], name: str, usual: int) -> int:
    value = options.pop(name, usual)
    if not isinstance(value, int) or isinstance(value, bool) or not 0 <= value < 1 << 31:
        raise Refusal(Obstacle.UNSUPPORTED, f"the value of `{name}`")
    return value


def take_flag(options: dict[str, Json], name: str, *, usual: bool) -> bool:
    if not isinstance(value := options.pop(name, usual), bool):
        raise Refusal(Obstacle.UNSUPPORTED, f"the value of `{name}`")
    return value


def take_choice(options: dict[str, Json], name: str, *allowed: str, in_any_case: bool = False) -> str:
    """The first is the default. The engine reads only some options in any case."""
    value = str(options.pop(name, allowed[0]))
    if (value := value.lower() if in_any_case else value) not in allowed:
        raise Refusal(Obstacle.UNSUPPORTED, f"the value of `{name}`")
    return value


def take_name(options: dict[str, Json], name: str) -> str:
    if not isinstance(value := options.pop(name, None), str):
        raise Refusal(Obstacle.UNSUPPORTED, f"`{name}` is no name")
    return value
