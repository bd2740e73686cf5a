"""AWS Signature Version 4, over the bytes that are really sent."""

import asyncio
import logging
import tempfile
from collections.abc import AsyncIterable, AsyncIterator
from hashlib import sha256
from typing import IO
from urllib.parse import quote, unquote_to_bytes

from sidecar.cluster.credentials import aws_credentials, aws_principal
from sidecar.cluster.engine import EngineUnavailable
from sidecar.query.messages import Headers

log = logging.getLogger(__name__)

# A stream's hash must be known before it is sent, so it waits in a temporary file. AWS takes 100 MB at most.
_MAX_SPOOLED, _PIECE = 128 << 20, 1 << 18


class Signer:
    """Renewing credentials may run a program or make a request, so one thread does it while the old ones are used."""

    def __init__(self, region: str, service: str) -> None:
        self._source, self._region, self._service = aws_credentials(), region, service
        self._frozen = self._source.get_frozen_credentials()
        self._renewal: asyncio.Task[None] | None = None
        self.principal = aws_principal(self._source)

    async def sign(self, method: str, url: str, body_hash: str) -> Headers:
        from botocore.auth import SigV4Auth
        from botocore.awsrequest import AWSRequest

        expires_within = getattr(self._source, "refresh_needed", None)
        if expires_within and expires_within():
            if self._renewal is None or self._renewal.done():
                self._renewal = asyncio.create_task(self._renew())
            if expires_within(0):
                await asyncio.shield(self._renewal)
        request = AWSRequest(method, url, {"X-Amz-Content-SHA256": body_hash})
        SigV4Auth(self._frozen, self._service, self._region).add_auth(request)
        return tuple(request.headers.items())

    async def _renew(self) -> None:
        try:
            self._frozen = await asyncio.to_thread(self._source.get_frozen_credentials)
        except Exception as error:
            log.warning("The AWS credentials cannot be renewed: %s.", type(error).__name__)


def canonical_url(url: str) -> str:
    """AWS checks a signature against the query string in one spelling only."""
    path, mark, query_string = url.partition("?")
    pairs = (pair.replace("+", " ").partition("=")[::2] for pair in query_string.split("&") if pair)
    return path + mark + "&".join("=".join(quote(unquote_to_bytes(part), safe="") for part in pair) for pair in pairs)


async def hashed(body: bytes | AsyncIterable[bytes]) -> tuple[bytes | AsyncIterable[bytes], str]:
    if isinstance(body, bytes):
        return body, sha256(body).hexdigest()
    digest, file = sha256(), tempfile.TemporaryFile()  # noqa: SIM115 (`_read_back` closes it)
    try:
        async for chunk in body:
            digest.update(chunk)
            await asyncio.to_thread(file.write, chunk)
            if file.tell() > _MAX_SPOOLED:
                raise EngineUnavailable(413, "a request to be signed may have 128 MB at most")
    except BaseException:
        file.close()
        raise
    return _read_back(file), digest.hexdigest()


async def _read_back(file: IO[bytes]) -> AsyncIterator[bytes]:
    with file:
        file.seek(0)
        while chunk := await asyncio.to_thread(file.read, _PIECE):
            yield chunk
