"""The requests behind a change token."""

import asyncio
import re
import time
from collections.abc import Callable, Mapping
from hashlib import blake2b
from typing import Any

from cachetools import TTLCache
from msgspec.structs import replace

from sidecar.cluster import states
from sidecar.cluster.client import Control, batches, decode, in_path
from sidecar.cluster.counters import read_counters
from sidecar.cluster.metadata import digest_settings
from sidecar.cluster.node_starts import NodeStarts
from sidecar.cluster.resolving import Aliases, may_share_requests, may_use_aliases, resolution_of, unchanged
from sidecar.freshness.tokens import (
    Cluster,
    ClusterSettings,
    Counters,
    IndexMetadata,
    Resolution,
    Resolved,
    StateVersion,
    Unreadable,
    Unversioned,
)
from sidecar.query.targets import Target

_SETTINGS = "cluster:monitor/state, or on Elasticsearch 8 and later cluster:monitor/settings"
_ALIASES = "indices:admin/aliases/get"
_DEFAULTS_SECONDS = 60
# No index has this name, and the error spells it out. It takes no further permission, and no Date header.
_CLOCK = "/_cluster/state/metadata/" + in_path("<sidecar-clock-{now{epoch_millis}}>")
_time_in = re.compile(rb"sidecar-clock-(\d{1,15})").search

_Layers = dict[str, dict[str, Any]]


class Readings:
    def __init__(self, control: Control, clock: Callable[[], float] = time.monotonic) -> None:
        self.control, self._clock = control, clock
        self._states, self._starts = states.States(control), NodeStarts(control, clock)
        self._digested: TTLCache[tuple[bytes, frozenset[str]], ClusterSettings] = TTLCache(1, _DEFAULTS_SECONDS)
        self._settings: tuple[StateVersion | None, ClusterSettings, Unversioned] | None = None
        self._first_seen: tuple[StateVersion, float] | None = None

    async def state_version(self) -> StateVersion:
        return await self._states.version()

    async def is_state(self, state: StateVersion) -> bool:
        return await self._states.shown_version() == state

    async def cluster(self) -> Cluster:
        state, now = self._states.newest, self._clock()
        if self._settings is None or self._settings[0] != state:
            self._settings = state, await self.cluster_settings(), Unversioned(self._newest_since(), now)
        elif self._settings[2].is_due(now):
            _, earlier, reading = self._settings
            settings = await self.cluster_settings()
            self._settings = state, settings, reading.again(now, has_changed=settings != earlier)
        return Cluster(self._settings[1], await self._starts.of(self._states.runs), self._states.late_replies)

    async def cluster_settings(self) -> ClusterSettings:
        text = await self.control.get("/_cluster/settings", _SETTINGS, {"flat_settings": "true"})
        key = text, frozenset(self._states.runs)
        if (settings := self._digested.get(key)) is None:
            # The defaults show what a node's own file sets. They are long, so they are seldom read.
            parameters = {"flat_settings": "true", "include_defaults": "true", "filter_path": "defaults"}
            defaults = await self.control.get("/_cluster/settings", _SETTINGS, parameters)
            layers = decode(defaults, _Layers) | decode(text, _Layers)
            merged = layers.get("defaults", {}) | layers.get("persistent", {}) | layers.get("transient", {})
            settings = self._digested[key] = digest_settings(blake2b(text, digest_size=16).digest(), merged)
        return settings

    async def resolve(self, target: Target) -> Resolution:
        return (await self._resolve(target)).resolution

    async def resolve_all(self, known: Mapping[Target, Resolved | None]) -> dict[Target, Resolved]:
        earlier = {target: resolved for target, resolved in known.items() if resolved is not None}
        holding = {target: resolved for target, resolved in earlier.items() if resolved.state == self._states.newest}
        holding |= await self._unchanged({target: earlier[target] for target in earlier.keys() - holding.keys()})
        holding |= await self._with_aliases_read_again(holding)
        return {target: holding.get(target) or await self._resolve(target) for target in known}

    async def counters(self, indices: list[IndexMetadata]) -> Mapping[str, Counters]:
        return await read_counters(self.control, indices)

    async def time_of_day(self) -> float:
        parameters = {"local": "true", "ignore_unavailable": "false"}
        found = _time_in(await self.control.get(_CLOCK, states.PERMISSION, parameters, expected=404))
        if found is None:
            raise Unreadable("The engine does not tell its time.")
        return int(found[1]) / 1000

    async def _resolve(self, target: Target) -> Resolved:
        state, indices = await self._states.indices(_path_of([target]), _expansion(target))
        by_index, reading = {}, None
        if may_use_aliases(target, indices):
            reading = Unversioned(self._newest_since(), self._clock())
            by_index = await self._aliases([target])
        return Resolved(state, await asyncio.to_thread(resolution_of, target, indices, by_index), reading)

    async def _unchanged(self, earlier: Mapping[Target, Resolved]) -> dict[Target, Resolved]:
        """One request tells it of many targets."""
        sharing = [target for target, each in earlier.items() if may_share_requests(target, each.resolution.indices)]
        holding: dict[Target, Resolved] = {}
        for batch in batches(sharing, lambda target: target.expression):
            state, outlines = await self._states.outlines(_path_of(batch), _expansion(batch[0]))
            found = unchanged({target: earlier[target].resolution.indices for target in batch}, outlines)
            holding |= {target: replace(earlier[target], state=state) for target in await asyncio.to_thread(set, found)}
        return holding

    async def _with_aliases_read_again(self, holding: Mapping[Target, Resolved]) -> dict[Target, Resolved]:
        now, again = self._clock(), {}
        due = {target: each.aliases for target, each in holding.items() if each.aliases and each.aliases.is_due(now)}
        sharing = {target for target in due if may_share_requests(target, holding[target].resolution.indices)}
        alone = ([target] for target in due.keys() - sharing)
        for batch in (*batches(sharing, lambda target: target.expression), *alone):
            by_index = await self._aliases(batch)
            for target in batch:
                earlier = holding[target].resolution
                resolution = await asyncio.to_thread(resolution_of, target, earlier.indices, by_index)
                reading = due[target].again(now, has_changed=resolution != earlier)
                again[target] = Resolved(holding[target].state, resolution, reading)
        return again

    async def _aliases(self, targets: list[Target]) -> dict[str, Aliases]:
        text = await self.control.get(f"/{_path_of(targets)}/_alias", _ALIASES, _expansion(targets[0]))
        return decode(text, dict[str, Aliases])

    def _newest_since(self) -> float:
        """It has been the cluster's state since then, or for longer."""
        assert self._states.newest is not None
        if self._first_seen is None or self._first_seen[0] != self._states.newest:
            self._first_seen = self._states.newest, self._clock()
        return self._first_seen[1]


def _path_of(targets: list[Target]) -> str:
    return in_path(",".join(pattern for target in targets for pattern in target.patterns))


def _expansion(target: Target) -> dict[str, str]:
    return {"expand_wildcards": target.expand_wildcards, "ignore_unavailable": "true"}
