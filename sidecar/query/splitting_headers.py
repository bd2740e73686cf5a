"""Headers that give each visitor an identity, and so a cache, of their own. No I/O."""

import re
from collections.abc import Callable, Sequence

from cachetools import FIFOCache

# These are meant to tell callers apart.
_CREDENTIALS = re.compile(r"auth|token|key|jwt|secret|session|user|role|tenant|imperson|cert")
_ADDRESSES = re.compile(r"forwarded|(real|connecting|client)-ip")
# A header with so many values splits the cache. Each worker counts for itself, so it is few.
_SPLITTING_VALUES = 12
_MAX_WATCHED, _MAX_NAMED, _LONGEST_NAME = 100, 10, 60


class SplittingHeaders:
    def __init__(self, on_found: Callable[[str], None] = lambda _: None) -> None:
        self.names: list[str] = []
        self._values: FIFOCache[str, set[int]] = FIFOCache(_MAX_WATCHED)
        self._on_found = on_found

    def note(self, name: str, value: str) -> None:
        """Of a header that is part of a new identity."""
        if (
            name in self.names
            or len(self.names) == _MAX_NAMED
            or len(name) > _LONGEST_NAME
            or _CREDENTIALS.search(name)
        ):
            return
        (values := self._values.setdefault(name, set())).add(hash(value))
        if len(values) == _SPLITTING_VALUES:
            self.names.append(name)
            self._on_found(name)


def advice_on(names: Sequence[str], ignored: Sequence[str]) -> str:
    """`ignored` is the setting as it stands."""
    listed = ", ".join(dict.fromkeys([*(each.lower() for each in ignored), *names]))
    conditions = ", and if ".join(dict.fromkeys(map(_when_safe, names)))
    return (
        f"Each value of {' and of '.join(names)} has a cache of its own, and there are many, so little is saved. "
        f"To share one, set `identity: {{ignore_headers: [{listed}]}}`. That is safe if {conditions}."
    )


def _when_safe(name: str) -> str:
    if name == "cookie":
        return "neither the cluster nor a gateway behind the sidecar signs users in by a cookie"
    if _ADDRESSES.search(name):
        ways = "as proxy authentication, roles that are mapped to hosts and IP policies do"
        return f"the cluster grants no rights by the client's address ({ways})"
    return f"{name} changes no answer and grants no rights"
