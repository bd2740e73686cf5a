"""The engine takes bytes outside ASCII in a URL, and the parser does not. They pass it in disguise."""

import re
import secrets

_MARK = b"~" + secrets.token_hex(4).encode()
_NOT_ASCII = re.compile(rb"[\x80-\xff]")
_DISGUISED = re.compile(_MARK + rb"([0-9a-f]{2})")


def disguised(method: bytes, url_so_far: bytes, data: bytes) -> bytes | None:
    """The request from its start, for a new parser. The old one failed on `data`. None if for another reason."""
    line, line_break, rest = data[0 if url_so_far else data.find(b"/") :].partition(b"\n")
    if line.isascii():
        return None
    line = _NOT_ASCII.sub(lambda byte: _MARK + byte[0].hex().encode(), line)
    return b"%s %s%s%s%s" % (method, url_so_far, line, line_break, rest)


def restored(url: bytes) -> bytes:
    return _DISGUISED.sub(lambda byte: bytes.fromhex(byte[1].decode()), url)
