"""Whether a target means the same indices to a caller as to the polls. A change token says nothing of others. No I/O.

The security plugin gives each tenant an index of their own under one name, and may cut a pattern down to what the
caller may read.
"""

import re

from sidecar.freshness.tokens import Resolution
from sidecar.freshness.watch import Watch
from sidecar.query.callers import Caller
from sidecar.query.targets import Target
from sidecar.query.templates import Search

_TENANT_HEADERS = frozenset({"securitytenant", "security_tenant", "sgtenant", "sg_tenant"})
_DASHBOARDS = (".kibana", ".opensearch_dashboards")
# An answer without hits may not show that the name is the polls' again, so that is tried after so many seconds.
_REMEMBERED_FOR = 60.0
_shards_in = re.compile(rb'"_shards" ?: ?\{\s*"total" ?: ?(\d+)').search
_OPENING_BYTES = 300
_HIT = re.compile(rb'"_index" ?: ?"([^"]+)",\s*"_(?:id|type)"')


class Naming:
    __slots__ = ("_differed_at", "_may_be_a_tenants", "is_shown", "other_than")

    def __init__(self, caller: Caller, target: Target) -> None:
        names_a_tenant = any(name in _TENANT_HEADERS for name, _ in caller.credentials)
        self._may_be_a_tenants = names_a_tenant or target.expression.startswith(_DASHBOARDS)
        self.is_shown = not self._may_be_a_tenants
        """Whether the indices may be taken for the polls'. For a tenant, a document must first have shown that."""
        self.other_than: Resolution | None = None
        """What the polls saw when an answer last showed other indices."""
        self._differed_at = 0.0

    def means_other_indices(self, watch: Watch, now: float) -> bool:
        """An answer may also have been a poll ahead, so this ends when the polls show other indices themselves."""
        polled = watch.token.resolution if watch.token else None
        is_over = now - self._differed_at > _REMEMBERED_FOR or (
            polled is not self.other_than and polled != self.other_than
        )
        self.other_than = None if is_over else polled
        return not is_over

    def admits(self, body: bytes, search: Search, polled: Resolution, now: float, *, may_narrow: bool) -> bool:
        """Whether the engine's answer may be kept. `may_narrow` if the caller may have fewer rights than the polls."""
        shown = _indices_in(body, only_first=len(polled.indices) == 1)
        is_foreign = bool(shown) and not shown <= {index.name.encode() for index in polled.indices}
        if is_foreign or _has_other_shards(body, search, polled, may_narrow=may_narrow):
            self.other_than, self._differed_at, self.is_shown = polled, now, not self._may_be_a_tenants
            return False
        if shown:
            self.other_than, self.is_shown = None, True
        return self.is_shown


def _indices_in(body: bytes, *, only_first: bool) -> set[bytes]:
    if not only_first:
        return set(_HIT.findall(body))
    return {first[1]} if (first := _HIT.search(body)) else set()


def _has_other_shards(body: bytes, search: Search, polled: Resolution, *, may_narrow: bool) -> bool:
    if (found := _shards_in(body, 0, _OPENING_BYTES)) is None:
        return False
    searched, known = int(found[1]), sum([index.schema.shards for index in polled.indices if index.is_open])
    if searched >= known:
        return searched > known
    parameters = dict(search.template.parameters)
    is_routed = polled.is_routed or "routing" in parameters or parameters.get("preference", "").startswith("_shards")
    return may_narrow and not is_routed
