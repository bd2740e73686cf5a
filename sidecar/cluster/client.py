"""The control connection."""

import logging
from collections.abc import Callable, Mapping
from typing import Any
from urllib.parse import quote

from opensearchpy import (
    AsyncHttpConnection,
    AsyncOpenSearch,
    AWSV4SignerAsyncAuth,
    JSONSerializer,
    OpenSearch,
    OpenSearchException,
    TransportError,
    Urllib3AWSV4SignerAuth,
)

from sidecar.cluster.credentials import aws_credentials, client_context, own_authorization
from sidecar.config.settings import Settings
from sidecar.freshness.tokens import Unreadable

_TIMEOUT, _LONG_TIMEOUT, _PASS_OVER_SECONDS = 5, 150, 5


class Refused(Unreadable):
    """The engine answered 401 or 403."""


class _Undecoded(JSONSerializer):
    """Leaves answers as text, for msgspec to read only the parts that are needed."""

    def loads(self, s: str) -> Any:
        return s


class Control:
    def __init__(self, settings: Settings, urls: list[str] | None = None) -> None:
        urls = urls or settings.upstream.urls
        options = _options(settings, urls, AWSV4SignerAsyncAuth)
        self._client = AsyncOpenSearch(
            urls,
            connection_class=AsyncHttpConnection,
            serializer=_Undecoded(),
            timeout=_TIMEOUT,
            retry_on_timeout=True,
            **options,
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
    return OpenSearch(urls, timeout=_LONG_TIMEOUT, **_options(settings, urls, Urllib3AWSV4SignerAuth))


def _options(settings: Settings, urls: list[str], signer: Callable[[Any, str, str], object]) -> dict[str, Any]:
    # The client logs each failure with a trace. Here they are reported once, with their consequence.
    logging.getLogger("opensearch").setLevel(logging.ERROR)
    own, authorization = settings.credentials, own_authorization(settings.credentials)
    return {
        "headers": {"x-opaque-id": "search-sidecar"} | ({"authorization": authorization} if authorization else {}),
        "http_auth": signer(aws_credentials(), own.aws_region, own.aws_service) if own.aws_region else None,
        "ssl_context": client_context(settings, as_itself=True),
        "max_retries": len(urls) - 1,
        "dead_timeout": _PASS_OVER_SECONDS,
        "timeout_cutoff": 1,
    }


def in_path(expression: str) -> str:
    return quote(expression, safe=",*")
