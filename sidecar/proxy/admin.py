"""The admin port."""

from collections.abc import Awaitable, Callable

from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest

from sidecar.telemetry.metrics import Metrics


def admin_app(
    metrics: Metrics, why_unready: Callable[[], Awaitable[str | None]], purge: Callable[[str], None]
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

    app = web.Application()
    app.add_routes(
        [
            web.get("/metrics", exposition),
            web.get("/healthz", health),
            web.get("/readyz", readiness),
            web.post("/purge", purging),
        ]
    )
    return app
