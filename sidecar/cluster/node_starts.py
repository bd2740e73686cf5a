"""Since when each node has been running."""

from collections.abc import Callable, Mapping

from msgspec import Struct

from sidecar.cluster.client import Control, decode
from sidecar.freshness.tokens import Unreadable

_PERMISSION = "cluster:monitor/nodes/stats"
_PARAMETERS = {"timeout": "1s", "filter_path": "nodes.*.jvm.uptime_in_millis"}


class _Jvm(Struct):
    uptime_in_millis: int


class _Node(Struct):
    jvm: _Jvm


class _Stats(Struct):
    nodes: dict[str, _Node] = {}


class NodeStarts:
    def __init__(self, control: Control, clock: Callable[[], float]) -> None:
        self._control, self._clock = control, clock
        self._started_at: dict[str, float] = {}

    async def of(self, runs: Mapping[str, str]) -> Mapping[str, float]:
        """`runs` are the nodes' ids by their ephemeral ids. One that does not say counts as started just now.

        So does one that turns up later, since the address may have been moved to a copy that was running already.
        """
        if runs.keys() != self._started_at.keys():
            uptimes = await self._uptimes() if not self._started_at else {}
            now, known = self._clock(), self._started_at
            self._started_at = {run: known.get(run, now - uptimes.get(node, 0)) for run, node in runs.items()}
        return self._started_at

    async def _uptimes(self) -> dict[str, float]:
        try:
            stats = decode(await self._control.get("/_nodes/stats/jvm", _PERMISSION, _PARAMETERS), _Stats)
        except Unreadable:
            return {}
        return {name: node.jvm.uptime_in_millis / 1000 for name, node in stats.nodes.items()}
