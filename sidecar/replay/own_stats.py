"""The sidecar's own account of its work, from its admin port."""

import asyncio
import re
import time

from yarl import URL

from sidecar.query.messages import Request
from sidecar.replay.driver import Server

_USUAL_PORT = 9201
_USUAL_ADMIN_PORT = 9601
_METRICS = Request("GET", "/metrics", (), b"")
# In seconds. Work that a turn has started belongs to that turn.
_LONGEST_WAIT = 120
_STEP = 0.25


def usual_admin_url(target: str) -> str | None:
    """For a sidecar on its usual port."""
    url = URL(target)
    return (
        str(URL.build(scheme="http", host=url.host or "", port=_USUAL_ADMIN_PORT)) if url.port == _USUAL_PORT else None
    )


class OwnStats:
    def __init__(self, admin: Server | None) -> None:
        self._admin = admin

    async def cpu_seconds(self) -> float | None:
        """Of all its workers. None if that cannot be read."""
        return await self._read("process_cpu_seconds_total")

    async def wait_for_background_work(self) -> None:
        deadline = time.monotonic() + _LONGEST_WAIT
        while await self._read("background_tasks") and time.monotonic() < deadline:  # noqa: ASYNC110 (it is remote)
            await asyncio.sleep(_STEP)

    async def _read(self, metric: str) -> float | None:
        body = (await self._admin.exchange(_METRICS)).reply.body if self._admin else b""
        if found := re.search(rb"(?m)^sidecar_%s (\S+)$" % metric.encode(), body):
            return float(found[1])
        self._admin = None
        return None
