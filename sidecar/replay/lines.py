"""A log's lines, streamed from a file, a gzip file or a pipe, in whatever encoding it was saved."""

import codecs
import gzip
import io
import sys
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import IO, TYPE_CHECKING, NamedTuple

from sidecar.errors import UserError
from sidecar.text_files import encoding_of

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

# An export may be one line of JSON.
_MAX_LINE = 64 << 20
_HEAD = 4096
# The decoder leaves a byte that is not UTF-8 as a surrogate.
_AS_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(0x80, 0x100)}
_OTHER_FILES = {
    b"PK\x03\x04": "a zip file or a spreadsheet. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
    b"\xfd7zXZ": "compressed with xz. Pipe it in: xzcat FILE | sidecar replay -",
    b"BZh91AY": "compressed with bzip2. Pipe it in: bzcat FILE | sidecar replay -",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Pipe it in: zstdcat FILE | sidecar replay -",
}


class Line(NamedTuple):
    number: int
    text: str


class BadLine(Exception):
    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")


class _Rewound(io.RawIOBase):
    """A stream whose start has been read, put together again. A pipe cannot seek."""

    def __init__(self, head: bytes, rest: IO[bytes] | gzip.GzipFile) -> None:
        self._head, self._rest = head, rest

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: "WriteableBuffer") -> int:
        view = memoryview(buffer)
        data = self._head[: len(view)] or self._rest.read(len(view))
        self._head = self._head[len(data) :]
        view[: len(data)] = data
        return len(data)


def read_lines(path: Path, encoding: str | None, note: Callable[[str], None]) -> Iterator[Line]:
    """Blank lines included. `-` is standard input."""
    number = 0
    try:
        with ExitStack() as stack:
            source = sys.stdin.buffer if str(path) == "-" else stack.enter_context(path.open("rb"))
            text = _decoded(source, encoding, path)
            while line := text.readline(_MAX_LINE):
                number += 1
                if len(line) == _MAX_LINE:
                    raise BadLine(number, "it is over 64 MB long. Is this a query log?")
                yield Line(number, _repaired(line, number, note))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise BadLine(number + 1, f"the gzip data is damaged or cut short ({error}).") from None
    except UnicodeError as error:
        raise BadLine(number + 1, f"from here on the text cannot be decoded ({error}). Try --encoding.") from None
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}.") from None


def _decoded(source: IO[bytes] | gzip.GzipFile, encoding: str | None, path: Path) -> io.TextIOWrapper:
    head = source.read(_HEAD)
    stream = io.BufferedReader(_Rewound(head, source))
    if head.startswith(b"\x1f\x8b"):
        return _decoded(gzip.GzipFile(fileobj=stream), encoding, path)
    for mark, kind in _OTHER_FILES.items():
        if head.startswith(mark):
            raise UserError(f"{path} is {kind}.")
    try:
        name = codecs.lookup(encoding or encoding_of(head)).name
        return io.TextIOWrapper(stream, name, "surrogateescape" if name.startswith("utf-8") else "strict")
    except LookupError:
        raise UserError(f"--encoding: {encoding!r} is not a known text encoding. Try cp1252 or cp1251.") from None


def _repaired(line: str, number: int, note: Callable[[str], None]) -> str:
    line = line.rstrip("\n\x1a").lstrip("\ufeff")  # Files that were joined have a mark in the middle.
    if "\0" in line:
        raise BadLine(number, "it holds a NUL byte. Is this a text file, and in one encoding?")
    try:
        line.encode()
    except UnicodeEncodeError:
        note(f"line {number}: not UTF-8. Such bytes are read as Latin-1 (Windows-1252); --encoding names another.")
        return line.translate(_AS_WINDOWS_1252)
    return line
