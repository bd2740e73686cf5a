"""Whom the engine has lately let in. A hit never reaches the engine, and would outlive a revoked password."""

from collections import OrderedDict
from collections.abc import Hashable
from math import inf

_MAX_REMEMBERED = 20_000


# The identity, the endpoint and the target, as rights may differ with each.
Access = tuple[bytes, str, Hashable]


class Acceptance:
    def __init__(self) -> None:
        self._accepted_at: OrderedDict[Access, float] = OrderedDict()
        self._refused_at: dict[bytes, float] = {}
        """A 401 is of the credentials themselves, and ends all their access."""

    def was_accepted(self, access: Access, since: float) -> bool:
        try:
            return self._accepted_at[access] > max(since, self._refused_at.get(access[0], since))
        except KeyError:
            return False

    def was_refused(self, access: Access, since: float) -> bool:
        return self._refused_at.get(access[0], -inf) >= since

    def note(self, access: Access, status: int, asked_at: float) -> None:
        if status == 200:
            self._accepted_at[access] = max(asked_at, self._accepted_at.get(access, -inf))
            self._accepted_at.move_to_end(access)
            if len(self._accepted_at) > _MAX_REMEMBERED:
                self._accepted_at.popitem(last=False)
        elif status == 403:
            self._accepted_at.pop(access, None)
        elif status == 401:
            if len(self._refused_at) >= _MAX_REMEMBERED:
                self._refused_at.clear()
                self._accepted_at.clear()
            self._accepted_at.pop(access, None)
            self._refused_at[access[0]] = max(asked_at, self._refused_at.get(access[0], -inf))
