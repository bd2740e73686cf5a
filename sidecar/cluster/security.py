"""Which kind of security the engine has, and what it tells a caller of their own roles."""

import asyncio
import re
import time
from enum import Enum, auto
from math import inf

import msgspec
from msgspec import Raw, Struct

from sidecar.cluster.client import Control
from sidecar.cluster.engine import Engine, ask_rewritten, request_as
from sidecar.freshness.tokens import Unreadable
from sidecar.query.callers import Caller

# It changes only with a restart of all nodes. A failed reading is repeated sooner.
_REMEMBERED_SECONDS, _RETRY_SECONDS = 600.0, 5.0
_SETTINGS = "cluster:monitor/state, or on Elasticsearch 8 and later cluster:monitor/settings"
_TRANSPORT = {"include_defaults": "true", "filter_path": "defaults.transport.type"}
_is_plain_transport = re.compile(rb'"type":"(netty4)?"').search
# The plugin has these built in, with no filter or mask, and nobody can edit them.
_STATIC_ROLES = frozenset(
    "all_access own_index readall readall_and_monitor kibana_user kibana_server logstash manage_snapshots".split()
)


class Security(Enum):
    NONE = auto()
    ELASTICSEARCH = auto()
    PLUGIN = auto()
    """OpenSearch's. Also whatever is not known, since this kind takes the most proof."""


class _User(Struct):
    roles: frozenset[str]


class _Privileges(Struct):
    indices: list[dict[str, Raw]]


class SecurityReader:
    """Each kind brings its own transport between the nodes."""

    def __init__(self, control: Control) -> None:
        self._control, self._turn = control, asyncio.Lock()
        self._security, self._known_until = Security.PLUGIN, -inf

    async def read(self) -> Security:
        async with self._turn:
            if (now := time.monotonic()) >= self._known_until:
                try:
                    self._security, self._known_until = await self._ask(), now + _REMEMBERED_SECONDS
                except Unreadable:
                    self._known_until = now + _RETRY_SECONDS
        return self._security

    async def _ask(self) -> Security:
        transport = await self._control.get("/_cluster/settings", _SETTINGS, _TRANSPORT)
        if b'"security4"' not in transport:
            return Security.NONE if _is_plain_transport(transport) else Security.PLUGIN
        self._security = Security.ELASTICSEARCH
        # Version 7 has that transport even while its security is off.
        features = await self._control.get("/_xpack", "monitor", {"filter_path": "features.security.enabled"})
        return Security.NONE if b'"enabled":false' in features else Security.ELASTICSEARCH


async def has_no_field_rules(engine: Engine, caller: Caller, security: Security) -> bool:
    """Whether the engine says that no role of this caller's hides or masks a field."""
    is_plugin = security is Security.PLUGIN
    endpoint = "_plugins/_security/authinfo" if is_plugin else "_security/user/_privileges"
    reply = await ask_rewritten(engine, request_as(caller, "", endpoint, method="GET"))
    try:
        if is_plugin:
            return msgspec.json.decode(reply.body, type=_User).roles <= _STATIC_ROLES
        return all("field_security" not in each for each in msgspec.json.decode(reply.body, type=_Privileges).indices)
    except ValueError:
        return False
