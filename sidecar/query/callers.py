"""Who asks, and in which format: everything in a request's headers that can shape an answer."""

import hmac
import re
from collections.abc import Callable, Iterable

from cachetools import FIFOCache
from msgspec import Struct

from sidecar.query.bypass import Reason
from sidecar.query.messages import Headers

# Every header that is not named here, or read below, is part of the identity.
_HARMLESS = frozenset(
    """host connection keep-alive te transfer-encoding content-length expect user-agent accept-language
    accept-charset date referer dnt priority sec-fetch-mode sec-fetch-site sec-fetch-dest sec-ch-ua sec-ch-ua-mobile
    sec-ch-ua-platform x-opaque-id x-request-id x-correlation-id x-elastic-client-meta opensearch-client-meta
    traceparent tracestate elastic-apm-traceparent b3 x-b3-traceid x-b3-spanid x-b3-parentspanid x-b3-sampled
    x-amzn-trace-id x-cloud-trace-context sentry-trace uber-trace-id x-datadog-trace-id x-datadog-parent-id
    x-datadog-sampling-priority x-datadog-tags newrelic postman-token""".split()
)
# So are these. They stand apart, since the set above goes into the keys of stored entries.
_TRACING = frozenset(
    """baggage grpc-trace-bin x-b3-flags
    x-ot-span-context x-datadog-origin x-newrelic-id x-newrelic-transaction x-dynatrace x-instana-t x-instana-s
    x-instana-l sw8 sw8-correlation sw8-x request-context x-request-start x-queue-start cf-ray cdn-loop x-amz-cf-id
    x-azure-ref x-arr-log-id x-appgw-trace-id x-varnish x-timer x-vercel-id rndr-id x-envoy-attempt-count
    x-envoy-expected-rq-timeout-ms amz-sdk-invocation-id amz-sdk-request""".split()
)
# Clients and proxies put their own names before these.
_names_a_request = re.compile(r"(.+-)?(request|correlation|trace|span)-?id").fullmatch
_TRANSPORT = frozenset({"accept", "content-type", "accept-encoding", "content-encoding", "cache-control", "pragma"})
_PLAIN_JSON = re.compile(r"application/(json|x-ndjson)(; ?charset=utf-8)?", re.IGNORECASE)
_VENDOR_JSON = re.compile(r"application/vnd\.(elasticsearch|opensearch)\+(json|x-ndjson)(; ?[\w-]+=[\w-]+)*")
_OTHER_FORMAT = re.compile(r"yaml|cbor|smile|ndjson", re.IGNORECASE)
_NO_CACHE = re.compile(r"no-cache|no-store|max-age=0\b", re.IGNORECASE)
_REFUSES_IDENTITY = re.compile(r"(identity|\*)\s*;\s*q=0(?![.\d]*[1-9])", re.IGNORECASE)
_REMEMBERED_BYTES = 4 << 20


class Caller(Struct, frozen=True, gc=False):
    identity: bytes
    """A keyed HMAC of the identifying headers."""
    scope: bytes
    """The identity and the format. Only callers of one scope share anything."""
    authenticated: bool
    credentials: Headers
    """The identifying headers, for requests made on this caller's behalf."""
    media_type: str
    gzipped: bool
    bypass: Reason | None


class Callers:
    def __init__(
        self,
        secret: bytes,
        harmless: Iterable[str] = (),
        lent: object = None,
        note_header: Callable[[str, str], None] = lambda name, value: None,
    ) -> None:
        """`lent` stands for the sidecar's own credentials, if callers get them. `note_header` sees new identities."""
        self._is_lent, self._note_header = lent is not None, note_header
        ignored = {name.lower() for name in harmless}
        self._harmless = _HARMLESS | _TRACING | ignored
        # What was stored under other rules of identity must not be found under these.
        self._secret = hmac.digest(secret, ascii((sorted(ignored - _HARMLESS), lent)).encode(), "sha256")
        self._known: FIFOCache[Headers, Caller] = FIFOCache(_REMEMBERED_BYTES, _size)

    def identify(self, headers: Iterable[tuple[str, str]]) -> Caller:
        harmless = self._harmless
        named = ((header, header[0].lower()) for header in headers)
        telling = tuple([header for header, name in named if name not in harmless and not _names_a_request(name)])
        try:
            return self._known[telling]
        except KeyError:
            caller = self._known[telling] = self._read(telling)
            return caller

    def _read(self, headers: Headers) -> Caller:
        transport: dict[str, str] = {}
        credentials = []
        for name, value in headers:
            name = name.lower()
            if name in _TRANSPORT:
                transport[name] = f"{transport[name]}, {value}" if name in transport else value
            else:
                credentials.append((name, value))
                self._note_header(name, value)
        # The sort is stable: the order of one header's repeats may have meaning.
        credentials.sort(key=lambda header: header[0])
        identity = self._digest(credentials)
        return Caller(
            identity=identity,
            scope=self._digest([identity, _format(transport)]),
            authenticated=bool(credentials) or self._is_lent,
            credentials=tuple(credentials),
            media_type=transport.get("content-type", ""),
            gzipped=transport.get("content-encoding", "").lower() == "gzip",
            bypass=Reason.SIGNED if is_signed(credentials) else _bypass(transport),
        )

    def _digest(self, value: object) -> bytes:
        return hmac.digest(self._secret, ascii(value).encode(), "sha256")[:16]


def is_signed(headers: Iterable[tuple[str, str]]) -> bool:
    return any(name.lower() == "authorization" and value.startswith("AWS4-") for name, value in headers)


def _size(caller: Caller) -> int:
    return 1500 + 2 * sum(len(name) + len(value) + 150 for name, value in caller.credentials)


def _format(transport: dict[str, str]) -> tuple[str, str]:
    accept, media_type = transport.get("accept", ""), transport.get("content-type", "")
    return (
        "" if accept == "*/*" or _PLAIN_JSON.fullmatch(accept) else accept,
        "" if _PLAIN_JSON.fullmatch(media_type) else media_type,
    )


def _bypass(transport: dict[str, str]) -> Reason | None:
    if _NO_CACHE.search(transport.get("cache-control", "") + transport.get("pragma", "")):
        return Reason.NO_CACHE
    media_type = transport.get("content-type", "application/json")
    accept = transport.get("accept", "")
    if (
        not (_PLAIN_JSON.fullmatch(media_type) or _VENDOR_JSON.fullmatch(media_type))
        or (_OTHER_FORMAT.search(accept) and not _VENDOR_JSON.fullmatch(accept))
        or transport.get("content-encoding", "identity").lower() not in ("gzip", "identity")
        or _REFUSES_IDENTITY.search(transport.get("accept-encoding", ""))
    ):
        return Reason.FORMAT
    return None
