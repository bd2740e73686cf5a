"""What a request's line and headers say. An application sends the same ones again and again, so each is read once."""

import re
from collections.abc import Hashable

from msgspec import Struct

from sidecar.config.settings import Settings
from sidecar.proxy.clients import ClientConnection, Incoming
from sidecar.proxy.compression import accepts_gzip
from sidecar.proxy.headers import decoded, end_to_end, without
from sidecar.proxy.ports import subject_of
from sidecar.search.callers import Caller, Callers
from sidecar.search.messages import Headers
from sidecar.search.routes import Route, route_of

_MEMORY = 4 << 20
# What Python spends on a head, and on each of its headers, beside their text.
_HEAD_OVERHEAD = 1000
_FIELD_OVERHEAD = 400
_SET_ANEW = frozenset({"host", "accept-encoding", "content-length"})
_SCHEME_AND_HOST = re.compile(r"\A[a-zA-Z]+://[^/?]*/*")


class Head(Struct, frozen=True, gc=False):
    route: Route
    method: str
    url: str
    headers: Headers
    search_headers: Headers
    """For a search whose answer the sidecar reads."""
    caller: Caller
    user: str | None
    opaque_ids: Headers
    expects_continue: bool
    gets_gzip: bool


class Heads:
    def __init__(self, settings: Settings, secret: bytes, lent: object) -> None:
        self.callers = Callers(secret, settings.identity.ignore_headers, lent if settings.credentials.lend else None)
        self._user_header = (settings.identity.user_header or "").lower()
        self._subject_header = settings.tls.subject_header if settings.tls.client_ca_file else None
        self._compresses = settings.compress
        self._known: dict[Hashable, Head] = {}
        self._held = 0

    def of(self, client: ClientConnection, request: Incoming) -> Head:
        subject = subject_of(client.certificate) if self._subject_header else ""
        key = request.method, request.url, subject, *request.fields
        if (head := self._known.get(key)) is None:
            head = self._read(request, subject)
            if head.route.endpoint and not head.opaque_ids:  # Other heads are seldom sent twice.
                self._remember(key, head)
        return head

    def _remember(self, key: Hashable, head: Head) -> None:
        if self._held > _MEMORY:
            self._known, self._held = {}, 0
        self._known[key] = head
        self._held += _HEAD_OVERHEAD + 2 * len(head.url)
        self._held += sum(_FIELD_OVERHEAD + 2 * (len(name) + len(value)) for name, value in head.headers)

    def _read(self, request: Incoming, subject: str) -> Head:
        given = [decoded(name, value) for name, value in request.fields]
        first = {name.lower(): value for name, value in reversed(given)}
        # The absolute form, as sent to a forward proxy, loses its host.
        method, url = request.method.decode(), _SCHEME_AND_HOST.sub("/", request.url.decode(errors="surrogateescape"))
        headers = end_to_end(given)
        if self._subject_header:
            headers = (*without({self._subject_header.lower()}, headers), (self._subject_header, subject))
        return Head(
            route=route_of(method, url),
            method=method,
            url=url,
            headers=headers,
            search_headers=without(_SET_ANEW, headers),
            caller=self.callers.identify(headers),
            user=first.get(self._user_header),
            opaque_ids=tuple([("X-Opaque-Id", value) for name, value in given if name.lower() == "x-opaque-id"]),
            expects_continue=first.get("expect", "").lower() == "100-continue" and not request.is_old,
            gets_gzip=self._compresses and accepts_gzip(first.get("accept-encoding", "")),
        )
