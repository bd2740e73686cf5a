"""State files: a line with the format's version, then MessagePack records, each behind its length and checksum."""

import logging
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from struct import Struct
from typing import Any

import msgspec

from sidecar.private_files import write_atomically

log = logging.getLogger(__name__)

FORMAT_VERSION = 2
_FIRST_LINE = b"search-sidecar state %d\n" % FORMAT_VERSION
# Version 2 has no term lists, which are in the shared store.
_READABLE = (b"search-sidecar state 1\n", _FIRST_LINE)
_FRAME = Struct("<II")


class Record(msgspec.Struct, tag=True, array_like=True):
    """Of the stores' entries. All times are by the wall clock."""


def write_records(path: Path, records: Iterable[object]) -> None:
    def pieces() -> Iterator[bytes]:
        yield _FIRST_LINE
        for data in map(msgspec.msgpack.Encoder().encode, records):
            yield _FRAME.pack(len(data), zlib.crc32(data)) + data

    try:
        write_atomically(path, pieces())
    except OSError as error:
        log.warning("%s cannot be written, so the next start is colder: %s.", path, error.strerror)


def read_records(path: Path, kinds: Any) -> Iterator[Any]:
    """As far as the file is sound."""
    decode = msgspec.msgpack.Decoder(kinds).decode
    try:
        with path.open("rb") as file:
            if file.readline(len(_FIRST_LINE)) not in _READABLE:
                raise ValueError("it is of a format that this version does not know")
            size = path.stat().st_size
            while head := file.read(_FRAME.size):
                length, checksum = _FRAME.unpack(head.ljust(_FRAME.size, b"\xff"))
                if length > size or zlib.crc32(data := file.read(length)) != checksum:
                    raise ValueError("it is damaged")
                yield decode(data)
    except FileNotFoundError:
        pass
    except (OSError, ValueError) as error:
        log.warning("The rest of %s is passed over, so this start is colder: %s.", path, error)
