"""What the sidecar asks the cluster for itself, with its own credentials."""

import re
import ssl
import time
from collections.abc import Awaitable, Callable, Iterable, Iterator, Mapping
from math import inf
from typing import TypeVar
from urllib.parse import quote, urlencode

import msgspec

from sidecar.freshness.tokens import Overloaded, Unreadable, Unsettled
from sidecar.query.messages import Reply

T = TypeVar("T")

_OVERLOADED = "The cluster is overloaded (429, or a tripped breaker), so the sidecar asks it less often."
_UNAUTHENTICATED = "The cluster wants credentials (401). Set `credentials` for the sidecar, and reload."
# A cluster may ban an address after ten failed logins in an hour, and the callers with it. These waits allow seven.
_FIRST_WAIT = 1.0
_WAIT_GROWTH = 4
_LONGEST_WAIT = 3600.0
# While the cluster is overloaded, the pause doubles between these bounds.
_FIRST_PAUSE, _LONGEST_PAUSE = 1.0, 8.0
# The engine's request line holds 4 KB by default, with the parameters.
_MAX_PATH = 3000
_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "UNKNOWN_PROTOCOL", "PACKET_LENGTH_TOO_LONG")
_error_type = re.compile(rb'"type":"(\w{1,100})"').search


class Refused(Unreadable):
    """The engine answered 401 or 403."""


class Control:
    def __init__(self, get: Callable[[str], Awaitable[Reply]]) -> None:
        self._get = get
        self._pause, self._paused_until = _FIRST_PAUSE, -inf
        self.try_again()

    def try_again(self) -> None:
        """The credentials may have changed."""
        self._wait, self._silent_until = _FIRST_WAIT, 0.0

    def back_off(self) -> Overloaded:
        """Sends nothing for a while. Light requests may pass where others do not, so only a calm time ends that."""
        now = time.monotonic()
        if now >= self._paused_until:
            is_lasting = now < self._paused_until + _LONGEST_PAUSE
            self._pause = min(2 * self._pause, _LONGEST_PAUSE) if is_lasting else _FIRST_PAUSE
            self._paused_until = now + self._pause
        return Overloaded(_OVERLOADED)

    async def get(
        self, path: str, permission: str, parameters: Mapping[str, str] | None = None, expected: int = 200
    ) -> bytes:
        """`permission` is what the security plugin calls the right that this takes."""
        if time.monotonic() < self._silent_until:
            raise Refused(_UNAUTHENTICATED)
        if time.monotonic() < self._paused_until:
            raise Overloaded(_OVERLOADED)
        try:
            reply = await self._get(f"{path}?{urlencode(parameters)}" if parameters else path)
        except OSError as error:
            raise Unreadable(why_no_answer(error.__cause__ or error)) from None
        if reply.status == 401:
            self._silent_until, self._wait = (
                time.monotonic() + self._wait,
                min(self._wait * _WAIT_GROWTH, _LONGEST_WAIT),
            )
            raise Refused(_UNAUTHENTICATED)
        if reply.status < 500:
            self.try_again()
        if reply.status == 403:
            raise Refused(f"The sidecar's user lacks the permission {permission} (403).")
        if reply.status == 429 or (reply.status >= 500 and b"circuit_breaking_exception" in reply.body):
            raise self.back_off()
        if reply.status != expected:
            kind = _error_type(reply.body)
            failure = Unsettled if reply.status == 404 else Unreadable
            raise failure(f"GET {path[:200]} gave {reply.status}{' ' + kind[1].decode() if kind else ''}.")
        return reply.body


def why_no_answer(cause: BaseException) -> str:
    if isinstance(cause, ssl.SSLCertVerificationError):
        return (
            f"Its certificate is not accepted: {cause.verify_message}. "
            "Name its authority in `upstream.ca_file` (for replay, in SSL_CERT_FILE), "
            "and use a host name that the certificate has."
        )
    if isinstance(cause, ssl.SSLError) and cause.reason in _NOT_TLS:
        return "That port does not speak TLS. Write http:// in place of https://."
    if isinstance(cause, ssl.SSLError):
        return f"The TLS handshake failed ({cause.reason or cause})."
    if isinstance(cause, ConnectionRefusedError):
        return "Nothing listens on that port."
    if isinstance(cause, TimeoutError):
        return "No answer came in time."
    hint = " If that port speaks TLS, write https://." * isinstance(cause, ConnectionError)
    return f"No answer came: {str(cause).rstrip('.') or type(cause).__name__}.{hint}"


def in_path(expression: str) -> str:
    return quote(expression, safe=",*")


def batches(items: Iterable[T], name_of: Callable[[T], str]) -> Iterator[list[T]]:
    """As many at a time as one path can name."""
    batch: list[T] = []
    length = 0
    for item in items:
        own = len(in_path(name_of(item))) + 1
        if batch and length + own > _MAX_PATH:
            yield batch
            batch, length = [], 0
        batch.append(item)
        length += own
    if batch:
        yield batch


def decode(text: bytes, kind: type[T]) -> T:
    try:
        return msgspec.json.decode(text, type=kind)
    except ValueError as error:
        raise Unreadable(f"The cluster's answer is not the one expected of the engine: {error}.") from None
