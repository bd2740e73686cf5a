"""The admin port."""

import asyncio
import hmac
import re
import socket
from base64 import b64decode
from collections.abc import AsyncIterator, Awaitable, Callable
from ipaddress import ip_address
from typing import Annotated, Protocol

import msgspec
from aiohttp import web
from prometheus_client import CONTENT_TYPE_PLAIN_0_0_4, generate_latest
from prometheus_client.registry import Collector

from sidecar.config.in_force import Reloaded, without_secrets
from sidecar.config.settings import Settings
from sidecar.errors import UserError
from sidecar.query.messages import Request
from sidecar.telemetry.metrics import VERSION
from sidecar.telemetry.status import Details, StatusPage

AS = "as-"
_NOTHING_FROM_OUTSIDE = "default-src 'none'; style-src 'unsafe-inline'; script-src 'unsafe-inline'; connect-src 'self'"
_PAGE_POLICY = {"Content-Security-Policy": _NOTHING_FROM_OUTSIDE}
_PORT = re.compile(r":[0-9]*$")
_OPEN_ROUTES = frozenset({"/healthz", "/readyz"})


class Feedback(msgspec.Struct, forbid_unknown_fields=True):
    query: str
    clicks: Annotated[int, msgspec.Meta(ge=0)] = 1


class Operated(Protocol):
    """One sidecar, or all the workers of one."""

    token: str | None

    async def collector(self) -> Collector: ...
    async def why_unready(self) -> str | None: ...
    async def note_feedback(self, feedback: Feedback) -> None: ...

    async def purge(self, pattern: str) -> None:
        """Afterwards nothing that it names is served."""

    async def erase(self) -> list[str]:
        """Removes what was purged from the disk and from Redis, which may take long. Gives what is left undone."""

    async def details(self) -> Details: ...
    async def explain(self, search: Request) -> bytes: ...

    def settings_in_force(self) -> Settings: ...

    async def reload(self) -> Reloaded:
        """A bad file changes nothing, and raises `UserError`."""
        ...


def admin_app(sidecar: Operated, *, is_private: bool = False) -> web.Application:
    """`is_private` is for a worker's own socket, which only its supervisor can reach."""

    @web.middleware
    async def guard(
        request: web.Request, handler: Callable[[web.Request], Awaitable[web.StreamResponse]]
    ) -> web.StreamResponse:
        if (
            not is_private
            and sidecar.token
            and request.path not in _OPEN_ROUTES
            and not _has_token(request, sidecar.token)
        ):
            challenge = {"WWW-Authenticate": 'Basic realm="search-sidecar"'}
            return web.json_response(
                {"error": "send `admin.token` as a bearer token or a password"}, status=401, headers=challenge
            )
        if not (is_private or sidecar.token or request.path in _OPEN_ROUTES or _names_this_machine(request)):
            return web.json_response({"error": "use localhost or an address, or set `admin.token`"}, status=403)
        # A page on another site could otherwise make an operator's browser purge or reload.
        if request.method == "POST" and "Origin" in request.headers:
            return web.json_response({"error": "browsers may not post here"}, status=403)
        try:
            return await handler(request)
        except UserError as error:
            return web.json_response({"error": str(error)}, status=400)

    async def exposition(request: web.Request) -> web.Response:
        return web.Response(
            body=generate_latest(await sidecar.collector()), headers={"Content-Type": CONTENT_TYPE_PLAIN_0_0_4}
        )

    async def health(request: web.Request) -> web.Response:
        return web.json_response({"status": "ok"})

    async def readiness(request: web.Request) -> web.Response:
        if reason := await sidecar.why_unready():
            return web.json_response({"status": "unready", "reason": reason}, status=503)
        return web.json_response({"status": "ready"})

    async def purge(request: web.Request) -> web.Response:
        if unknown := sorted(request.query.keys() - {"index"}):
            raise UserError(f"unknown parameter {unknown[0]!r}; /purge takes index")
        patterns = ",".join(request.query.getall("index", ["*"])).split(",")
        if "" in patterns:
            raise UserError("`index` has an empty name. Leave it out to purge everything.")
        for pattern in patterns:
            await sidecar.purge("*" if pattern == "_all" else pattern)
        warnings = [] if is_private else await sidecar.erase()
        return web.json_response({"purged": patterns} | ({"warnings": warnings} if warnings else {}))

    async def erase(request: web.Request) -> web.Response:
        return web.json_response(await sidecar.erase())

    async def feedback(request: web.Request) -> web.Response:
        try:
            told = msgspec.json.decode(await request.read(), type=Feedback)
        except ValueError as error:
            raise UserError(f'{error}. Send {{"query": "red shoes", "clicks": 1}}.') from None
        await sidecar.note_feedback(told)
        return web.Response(status=204)

    async def reload(request: web.Request) -> web.Response:
        return web.json_response({"status": "reloaded", **msgspec.to_builtins(await sidecar.reload())})

    async def settings(request: web.Request) -> web.Response:
        known = await sidecar.details()
        shown = {"needs_restart": known.needs_restart, "warnings": known.warnings}
        body = msgspec.json.encode(
            {"version": VERSION, **shown, "settings": without_secrets(sidecar.settings_in_force())}
        )
        return web.json_response(body=msgspec.json.format(body) + b"\n")

    async def status(request: web.Request) -> web.Response:
        return web.Response(
            text=await page.render(await sidecar.details(), await sidecar.why_unready()),
            content_type="text/html",
            headers=_PAGE_POLICY,
        )

    async def details(request: web.Request) -> web.Response:
        return web.json_response(body=msgspec.json.encode(await sidecar.details()))

    async def explain(request: web.Request) -> web.Response:
        # The request's own Authorization is the operator's. The caller's headers come with a prefix.
        headers = [(name[len(AS) :], value) for name, value in request.headers.items() if name.lower().startswith(AS)]
        search = Request("POST", request.raw_path.removeprefix("/explain"), tuple(headers), await request.read())
        return web.json_response(body=msgspec.json.format(await sidecar.explain(search)) + b"\n")

    async def sampling(app: web.Application) -> AsyncIterator[None]:
        task = asyncio.create_task(page.keep_sampling())
        yield
        task.cancel()

    page, app = StatusPage(sidecar.collector), web.Application(middlewares=[guard])
    if is_private:
        app.add_routes([web.post("/erase", erase)])
    else:
        app.cleanup_ctx.append(sampling)
    app.add_routes(
        [
            web.get("/", status),
            web.get("/status", status),
            web.get("/details", details),
            web.get("/settings", settings),
            web.get("/explain/{search:.*}", explain),
            web.post("/explain/{search:.*}", explain),
            web.get("/metrics", exposition),
            web.get("/healthz", health),
            web.get("/readyz", readiness),
            web.post("/purge", purge),
            web.post("/feedback", feedback),
            web.post("/reload", reload),
        ]
    )
    return app


def _names_this_machine(request: web.Request) -> bool:
    """Another site can point a name of its own at loopback, and its pages may then read what is served there."""
    host = _PORT.sub("", request.headers.get("Host", "localhost")).strip("[]").removesuffix(".").lower()
    try:
        return bool(ip_address(host))
    except ValueError:
        return host in ("localhost", socket.gethostname().lower()) or host.endswith(".localhost")


def _has_token(request: web.Request, token: str) -> bool:
    scheme, _, given = request.headers.get("Authorization", "").partition(" ")
    try:
        offered = b64decode(given).partition(b":")[2] if scheme.lower() == "basic" else given.encode(errors="replace")
    except ValueError:
        return False
    return hmac.compare_digest(offered, token.encode())
