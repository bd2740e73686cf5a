"""What `sidecar check` reports."""

from typing import NamedTuple


class Finding(NamedTuple):
    verdict: str
    """ok, size, note or failed."""
    text: str
