"""What the sidecar asks the cluster for itself, with its own credentials."""

import re
import ssl
import time
from collections.abc import Awaitable, Callable, Mapping
from urllib.parse import quote, urlencode

from sidecar.freshness.tokens import Unreadable, Unsettled
from sidecar.search.messages import Reply

_UNAUTHENTICATED = "The cluster wants credentials (401). Set `credentials` for the sidecar, and reload."
# A cluster may ban an address after ten failed logins in an hour, and the callers with it. These waits allow seven.
_FIRST_WAIT = 1.0
_WAIT_GROWTH = 4
_LONGEST_WAIT = 3600.0
_NOT_TLS = ("WRONG_VERSION_NUMBER", "RECORD_LAYER_FAILURE", "UNKNOWN_PROTOCOL", "PACKET_LENGTH_TOO_LONG")
_error_type = re.compile(rb'"type":"(\w{1,100})"').search


class Refused(Unreadable):
    """The engine answered 401 or 403."""


class Control:
    def __init__(self, get: Callable[[str], Awaitable[Reply]]) -> None:
        self._get = get
        self.try_again()

    def try_again(self) -> None:
        """The credentials may have changed."""
        self._wait, self._silent_until = _FIRST_WAIT, 0.0

    async def get(self, path: str, permission: str, parameters: Mapping[str, str] | None = None) -> bytes:
        """`permission` is what the security plugin calls the right that this takes."""
        if time.monotonic() < self._silent_until:
            raise Refused(_UNAUTHENTICATED)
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
        if reply.status != 200:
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
