"""A log's lines, streamed from a file or a pipe, compressed or not, in whatever encoding it was saved."""

import codecs
import io
import os
from collections.abc import Callable, Iterator
from json import detect_encoding
from pathlib import Path
from typing import IO, NamedTuple, cast

from xopen import xopen

from sidecar.errors import UserError

# An export may be one line of JSON.
_MAX_LINE = 64 << 20
# A log holds what users sent, so one file may have lines in UTF-8 and lines in Latin-1. The decoder leaves the bytes of
# the latter as surrogates.
_AS_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "ignore") or chr(b) for b in range(0x80, 0x100)}
_OTHER_FILES = {
    b"PK\x03\x04": "a zip file or a spreadsheet. Unpack it, or save it as CSV",
    b"\xd0\xcf\x11\xe0": "a spreadsheet. Save it as CSV",
}


class Line(NamedTuple):
    number: int
    text: str


class BadLine(Exception):
    def __init__(self, number: int, cause: str) -> None:
        super().__init__(f"line {number}: {cause}")


def read_lines(path: Path, encoding: str | None, note: Callable[[str], None]) -> Iterator[Line]:
    """Blank lines included. `-` is standard input."""
    number = 0
    try:
        # Without a name, the content tells the compression. A browser may unpack a file and keep its `.gz`.
        descriptor = os.dup(0) if str(path) == "-" else os.open(path, os.O_RDONLY)
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}.") from None
    try:
        with os.fdopen(descriptor, "rb") as file, xopen(file, "rb", threads=0) as unpacked:
            text = _decoded(unpacked, encoding, path)
            while line := text.readline(_MAX_LINE):
                number += 1
                if len(line) == _MAX_LINE:
                    raise BadLine(number, "it is over 64 MB long. Is this a query log?")
                yield Line(number, _repaired(line, number, note))
    except UnicodeError as error:
        raise BadLine(number + 1, f"from here on the text cannot be decoded ({error}). Try --encoding.") from None
    except (UserError, BadLine):
        raise
    except Exception as error:  # Each decompressor has errors of its own.
        raise BadLine(number + 1, f"the file is damaged or cut short ({error}).") from None


def _decoded(source: IO[bytes], encoding: str | None, path: Path) -> io.TextIOWrapper:
    stream = io.BufferedReader(cast(io.RawIOBase, source))
    head = stream.peek()
    for mark, kind in _OTHER_FILES.items():
        if head.startswith(mark):
            raise UserError(f"{path} is {kind}.")
    try:
        name = codecs.lookup(encoding or detect_encoding(head)).name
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
