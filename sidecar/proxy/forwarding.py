"""Headers in which a client claims to speak for another address.

The engine may trust the sidecar's address, and then believes the last one in such a header that is no proxy's. So the
client's own is appended. A request without such a header gets none: the engine could grant rights by it, and so every
client's address would need a cache of its own.
"""

import re

from sidecar.query.callers import is_signed
from sidecar.query.messages import Headers

FORWARDING = frozenset({"x-forwarded-for", "x-real-ip", "forwarded"})
_SIGNED_HEADERS = re.compile(r"SignedHeaders=([^,\s]*)")


def with_peer(headers: Headers, address: str) -> Headers:
    """The lines of each such header become one, since some servers read only the first."""
    names, kept, chains = FORWARDING - _signed_names(headers), [], dict[str, list[str]]()
    for name, value in headers:
        if name.lower() in names:
            chains.setdefault(name.lower(), []).append(value)
        else:
            kept.append((name, value))
    for name, values in chains.items():
        hop = address if name != "forwarded" else f'for="[{address}]"' if ":" in address else f"for={address}"
        kept.append((name.title(), ", ".join([*filter(None, values), hop])))
    return tuple(kept)


def _signed_names(headers: Headers) -> set[str]:
    """A change to these would break the signature. Beside other credentials, a signature may be mere show."""
    authorizations = [header for header in headers if header[0].lower() == "authorization"]
    if len(authorizations) == 1 and is_signed(authorizations):
        return {name for names in _SIGNED_HEADERS.findall(authorizations[0][1]) for name in names.split(";")}
    return set()
