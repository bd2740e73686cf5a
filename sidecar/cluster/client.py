"""The control connection."""

import logging
from base64 import b64encode
from collections.abc import Mapping
from pathlib import Path
from typing import Any
from urllib.parse import quote

from opensearchpy import AsyncOpenSearch, JSONSerializer, OpenSearch, OpenSearchException, TransportError
from pydantic import SecretStr

from sidecar.config.settings import Credentials, Settings
from sidecar.errors import UserError
from sidecar.freshness.tokens import Unreadable
from sidecar.text_files import read_text

_TIMEOUT, _LONG_TIMEOUT = 5, 150


class Refused(Unreadable):
    """The engine answered 401 or 403."""


class _Undecoded(JSONSerializer):
    """Leaves answers as text, for msgspec to read only the parts that are needed."""

    def loads(self, s: str) -> Any:
        return s


class Control:
    def __init__(self, settings: Settings, urls: list[str] | None = None) -> None:
        urls = urls or settings.upstream.urls
        # The client logs each failure with a trace. Here they are reported once, with their consequence.
        logging.getLogger("opensearch").setLevel(logging.ERROR)
        authorization = own_authorization(settings.credentials)
        self.is_anonymous = authorization is None
        self._client = AsyncOpenSearch(
            urls,
            headers={"x-opaque-id": "search-sidecar"} | ({"authorization": authorization} if authorization else {}),
            serializer=_Undecoded(),
            timeout=_TIMEOUT,
            max_retries=len(urls) - 1,
        )

    async def get(self, path: str, permission: str, parameters: Mapping[str, str] | None = None) -> str:
        """`permission` is what the security plugin calls the right that this takes."""
        try:
            return str(await self._client.transport.perform_request("GET", path, params=dict(parameters or {})))
        except TransportError as error:
            if error.status_code == 401:
                raise Refused("The cluster wants credentials (401). Set `credentials` for the sidecar.") from None
            if error.status_code == 403:
                raise Refused(f"The sidecar's user lacks the permission {permission} (403).") from None
            if isinstance(error.status_code, int):
                raise Unreadable(f"GET {path[:200]} gave {error.status_code} {str(error.error)[:200]}.") from None
            raise Unreadable(f"The cluster did not answer: {error.error or type(error).__name__}.") from None
        except OpenSearchException as error:
            raise Unreadable(f"GET {path[:200]} did not give the engine's JSON: {str(error)[:200]}") from None

    async def close(self) -> None:
        await self._client.close()


def own_client(settings: Settings, urls: list[str]) -> OpenSearch:
    """For work away from the event loop."""
    logging.getLogger("opensearch").setLevel(logging.ERROR)
    authorization = own_authorization(settings.credentials)
    headers = {"x-opaque-id": "search-sidecar"} | ({"authorization": authorization} if authorization else {})
    return OpenSearch(urls, headers=headers, timeout=_LONG_TIMEOUT, max_retries=len(urls) - 1)


def in_path(expression: str) -> str:
    return quote(expression, safe=",*")


def own_authorization(credentials: Credentials) -> str | None:
    header = _secret(credentials.authorization, credentials.authorization_file)
    password = _secret(credentials.password, credentials.password_file)
    if header is not None and credentials.username is not None:
        raise UserError("`credentials` has both a username and an authorization. Keep one.")
    if (credentials.username is None) != (password is None):
        raise UserError("`credentials.username` goes together with `password` or `password_file`.")
    if header is not None and not (header.isascii() and header.isprintable()):
        raise UserError("`credentials.authorization` must be one line of ASCII.")
    if credentials.username is None:
        return header
    return "Basic " + b64encode(f"{credentials.username}:{password}".encode()).decode()


def _secret(value: SecretStr | None, file: Path | None) -> str | None:
    if value is not None:
        return value.get_secret_value()
    return read_text(file).strip("\r\n") if file else None
