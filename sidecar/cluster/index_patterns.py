"""Finds the patterns under `indices` that match nothing in the cluster."""

import asyncio
from collections.abc import Collection
from fnmatch import filter as matching

from sidecar.cluster.client import Control, decode, in_path
from sidecar.freshness.tokens import Unreadable

_SECONDS = 3


async def unmatched_patterns(control: Control, patterns: Collection[str]) -> list[str]:
    """A warning for each. There is none for a pattern whose indices the sidecar may not list."""
    found = await asyncio.gather(*(_is_unmatched(control, pattern) for pattern in patterns))
    return [
        f"The pattern {pattern!r} under `indices` matches no index or alias, so it has no effect yet."
        for pattern, is_unmatched in zip(patterns, found, strict=True)
        if is_unmatched
    ]


async def _is_unmatched(control: Control, pattern: str) -> bool:
    # The engine knows no other wildcard than `*`.
    start = next((pattern[:at] for at, each in enumerate(pattern) if each in "*?[,:"), pattern)
    try:
        async with asyncio.timeout(_SECONDS):
            path = f"/{in_path(start)}*/_alias"
            answer = await control.get(path, "indices:admin/aliases/get", {"expand_wildcards": "all"})
        indices = decode(answer, dict[str, dict[str, dict[str, object]]])
    except (Unreadable, TimeoutError):
        return False
    return not matching([name for index, own in indices.items() for name in (index, *own.get("aliases", ()))], pattern)
