"""The admin port."""

from collections.abc import Awaitable, Callable
from typing import Annotated

import msgspec
from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from sidecar.search.words import words_in
from sidecar.telemetry.metrics import Metrics


class _Feedback(msgspec.Struct, forbid_unknown_fields=True):
    query: str
    clicks: Annotated[int, msgspec.Meta(ge=0)] = 1


def admin_app(
    metrics: Metrics,
    why_unready: Callable[[], Awaitable[str | None]],
    purge: Callable[[str], None],
    note_clicks: Callable[[tuple[str, ...], int], None],
) -> web.Application:
    async def exposition(request: web.Request) -> web.Response:
        return web.Response(body=generate_latest(metrics.registry), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4})

    async def health(request: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def readiness(request: web.Request) -> web.Response:
        if reason := await why_unready():
            return web.json_response({"status": "unready", "reason": reason}, status=503)
        return web.json_response({"status": "ready"})

    async def purging(request: web.Request) -> web.Response:
        if unknown := sorted(request.query.keys() - {"index"}):
            return web.json_response({"error": f"unknown parameter {unknown[0]!r}; /purge takes index"}, status=400)
        patterns = ",".join(request.query.getall("index", ["*"])).split(",")
        for pattern in patterns:
            purge(pattern)
        return web.json_response({"purged": patterns})

    async def feedback(request: web.Request) -> web.Response:
        try:
            told = msgspec.json.decode(await request.read(), type=_Feedback)
        except ValueError as error:
            return web.json_response({"error": f'{error}. Send {{"query": "red shoes", "clicks": 1}}.'}, status=400)
        note_clicks(words_in(told.query), told.clicks)
        return web.Response(status=204)

    app = web.Application()
    app.add_routes(
        [
            web.get("/metrics", exposition),
            web.get("/healthz", health),
            web.get("/readyz", readiness),
            web.post("/purge", purging),
            web.post("/feedback", feedback),
        ]
    )
    return app
