"""What the sidecar asks the cluster for itself, with its own credentials."""

import re
from collections.abc import Awaitable, Callable, Mapping
from urllib.parse import quote, urlencode

from sidecar.freshness.tokens import Unreadable
from sidecar.search.messages import Reply

_UNAUTHENTICATED = "The cluster wants credentials (401). Set `credentials` for the sidecar."
_error_type = re.compile(rb'"type":"(\w{1,100})"').search


class Refused(Unreadable):
    """The engine answered 401 or 403."""


class Control:
    def __init__(self, get: Callable[[str], Awaitable[Reply]]) -> None:
        self._get = get

    async def get(self, path: str, permission: str, parameters: Mapping[str, str] | None = None) -> bytes:
        """`permission` is what the security plugin calls the right that this takes."""
        try:
            reply = await self._get(f"{path}?{urlencode(parameters)}" if parameters else path)
        except OSError as error:
            cause = error.__cause__ or error
            raise Unreadable(f"The cluster did not answer: {str(cause) or type(cause).__name__}.") from None
        if reply.status == 401:
            raise Refused(_UNAUTHENTICATED)
        if reply.status == 403:
            raise Refused(f"The sidecar's user lacks the permission {permission} (403).")
        if reply.status != 200:
            kind = _error_type(reply.body)
            raise Unreadable(f"GET {path[:200]} gave {reply.status}{' ' + kind[1].decode() if kind else ''}.")
        return reply.body


def in_path(expression: str) -> str:
    return quote(expression, safe=",*")
