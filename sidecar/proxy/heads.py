"""What a request's line and headers say. An application sends the same ones again and again, so each is read once."""

import re
from collections.abc import Hashable

from msgspec import Struct
from msgspec.structs import replace

from sidecar.config.settings import Settings
from sidecar.proxy.clients import ClientConnection, Incoming
from sidecar.proxy.compression import accepts_gzip
from sidecar.proxy.forwarding import FORWARDING, with_peer
from sidecar.proxy.headers import decoded, end_to_end, transfer_codings, without
from sidecar.proxy.oddities import Oddities, Tolerated, oddities_in
from sidecar.proxy.ports import subject_of
from sidecar.query.bypass import Reason
from sidecar.query.callers import Caller, Callers
from sidecar.query.messages import Headers
from sidecar.query.routes import CACHE_CLEAR, Route, route_of
from sidecar.query.splitting_headers import SplittingHeaders

BLANK_LINE = b"\r\n\r\n"
_MEMORY = 16 << 20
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
    opaque_id: str | None
    echoed: Headers
    """Those that the engine repeats in its reply."""
    expectation: str | None
    gets_gzip: bool
    peer: str | None
    """The client's address, if that has gone into the headers."""
    oddities: Oddities

    @property
    def expects_continue(self) -> bool:
        return self.expectation == "100-continue"


class Heads:
    def __init__(self, settings: Settings, secret: bytes, lent: object, splitting: SplittingHeaders) -> None:
        ignored, lent = settings.identity.ignore_headers, lent if settings.credentials.lend else None
        self.callers = Callers(secret, ignored, lent, splitting.note)
        self._user_header = (settings.identity.user_header or "").lower()
        self._subject_header = settings.tls.subject_header if settings.tls.client_ca_file else None
        self._compresses = settings.compress
        sections = [settings.freshness, *(own.freshness for own in settings.indices.values())]
        self._caches_reloadable = any(freshness.reloads_via_sidecar for freshness in sections)
        self.tolerated, self._echoes_request_id = Tolerated(), False
        self.clear()

    def clear(self) -> None:
        self._known: dict[Hashable, Head] = {}
        self.by_bytes: dict[bytes, tuple[Head, int]] = {}
        """Each with the length of its body."""
        self._held = 0

    def of(self, client: ClientConnection, request: Incoming) -> Head:
        subject = subject_of(client.certificate) if self._subject_header else ""
        key = request.method, request.url, subject, *request.fields
        if (head := self._known.get(key)) is None or (head.peer and head.peer != client.address):
            head = self._read(request, subject, client.address)
            if head.route.endpoint and not head.echoed:  # Other heads are seldom sent twice.
                self._remember(key, head)
        return head

    def learn_bytes(self, raw: bytes, body: bytes, head: Head) -> None:
        """Of a whole request with a plain head. The same bytes before a body of that length need no parser."""
        start, blank_line, rest = raw.partition(BLANK_LINE)
        if blank_line and rest == body and start not in self.by_bytes and not self._subject_header:
            self._make_room(_HEAD_OVERHEAD + len(start), head)
            self.by_bytes[start] = head, len(body)

    def note_answered(self, head: Head, reply_headers: Headers) -> None:
        """The engine has given 200 to a search with an odd head."""
        self.tolerated.add(head.oddities)
        if not self._echoes_request_id and _request_id_in(head.headers) & _request_id_in(reply_headers):
            self._echoes_request_id = True
            self.clear()

    def _remember(self, key: Hashable, head: Head) -> None:
        self._make_room(_HEAD_OVERHEAD, head)
        self._known[key] = head

    def _make_room(self, overhead: int, head: Head) -> None:
        if self._held > _MEMORY:
            self.clear()
        self._held += overhead + 2 * len(head.url)
        self._held += sum(_FIELD_OVERHEAD + 2 * (len(name) + len(value)) for name, value in head.headers)

    def _read(self, request: Incoming, subject: str, address: str) -> Head:
        given = [decoded(name, value) for name, value in request.fields]
        first = {name.lower(): value for name, value in reversed(given)}
        if request.is_old:  # HTTP/1.0 has no expectations.
            first.pop("expect", None)
        # The absolute form, as sent to a forward proxy, loses its host.
        method, url = request.method.decode(), _SCHEME_AND_HOST.sub("/", request.url.decode(errors="surrogateescape"))
        route, headers = route_of(method, url), end_to_end(given)
        if route is CACHE_CLEAR and not self._caches_reloadable:
            route = Route()
        if "transfer-encoding" in first and (codings := transfer_codings(given)):
            route, headers = replace(route, bypass=route.bypass or Reason.FORMAT), headers + codings
        if peer := None if FORWARDING.isdisjoint(first) else address:
            headers = with_peer(headers, peer)
        if self._subject_header:
            headers = (*without({self._subject_header.lower()}, headers), (self._subject_header, subject))
        return Head(
            route=route,
            method=method,
            url=url,
            headers=headers,
            search_headers=without(_SET_ANEW, headers),
            caller=self.callers.identify(headers),
            user=first.get(self._user_header),
            opaque_id=first.get("x-opaque-id"),
            echoed=self._echoed(first),
            expectation=first["expect"].lower() if "expect" in first else None,
            gets_gzip=self._compresses and accepts_gzip(first.get("accept-encoding", "")),
            peer=peer,
            oddities=oddities_in(url, headers, first, has_repeats=len(first) < len(given)) if route.endpoint else (),
        )

    def _echoed(self, first: dict[str, str]) -> Headers:
        echoed: Headers = (("X-Opaque-Id", first["x-opaque-id"]),) if "x-opaque-id" in first else ()
        if self._echoes_request_id and "x-request-id" in first:
            echoed += (("X-Request-Id", first["x-request-id"]),)
        return echoed


def _request_id_in(headers: Headers) -> set[str]:
    return {value for name, value in headers if name.lower() == "x-request-id"}
