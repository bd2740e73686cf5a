"""What `sidecar check` reports."""

from typing import NamedTuple


class Finding(NamedTuple):
    verdict: str
    """ok, size, note or failed. Under an index: yes, no or note."""
    text: str
