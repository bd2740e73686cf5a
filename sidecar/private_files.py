"""Files that hold answers, queries or secrets, and so are for their owner only."""

import os
from collections.abc import Iterable
from pathlib import Path


def owner_only(path: str, flags: int) -> int:
    """An `opener` for `open`."""
    return os.open(path, flags, 0o600)


def write_atomically(path: Path, parts: Iterable[bytes]) -> None:
    scratch = path.with_name(path.name + ".part")
    try:
        with open(scratch, "wb", opener=owner_only) as file:
            file.writelines(parts)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(path)
    finally:
        scratch.unlink(missing_ok=True)
