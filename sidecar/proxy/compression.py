"""Gzip towards clients that accept it."""

import asyncio
import re
import zlib
from functools import partial

from sidecar.pipeline.answer_memory import SMALL
from sidecar.query.messages import Reply

# A shorter answer fits into one packet anyway.
SHORTEST = 1400
# The usual level takes twice as long, for an answer that is a tenth shorter.
_LEVEL = 1
_GZIP_FRAMING = 16 + zlib.MAX_WBITS
_LABELS = (("Content-Encoding", "gzip"), ("Vary", "Accept-Encoding"))
_gzip_among = re.compile(r"(?:^|,)\s*gzip\s*(?:;\s*q=(?:1|0\.0*[1-9])[.0-9]*\s*)?(?:,|$)", re.IGNORECASE).search


def accepts_gzip(accept_encoding: str) -> bool:
    return _gzip_among(accept_encoding) is not None


async def compressed(reply: Reply, body: bytes) -> Reply:
    compress = partial(zlib.compress, body, _LEVEL, _GZIP_FRAMING)
    packed = compress() if len(body) <= SMALL else await asyncio.to_thread(compress)
    return Reply(reply.status, reply.headers + _LABELS, packed)
