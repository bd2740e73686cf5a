"""Which headers cross the proxy."""

from multidict import CIMultiDictProxy

from sidecar.search.messages import Headers

_HOP_BY_HOP = frozenset(
    "connection keep-alive proxy-connection proxy-authenticate te trailer transfer-encoding upgrade expect".split()
)


def end_to_end(headers: CIMultiDictProxy[str], dropping: frozenset[str] = frozenset()) -> Headers:
    dropped = _HOP_BY_HOP | dropping
    if connection := headers.get("Connection"):
        # The length frames the body, whatever the peer says of it.
        dropped |= {name.strip().lower() for name in connection.split(",")} - {"content-length"}
    return tuple([header for header in headers.items() if header[0].lower() not in dropped])
