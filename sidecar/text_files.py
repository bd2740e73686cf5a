"""Text files as people really save them."""

from json import detect_encoding
from pathlib import Path

from sidecar.errors import UserError


def read_text(path: Path) -> str:
    """In any form of Unicode. A detector that guesses from the letters would take some passwords for UTF-16."""
    try:
        data = path.read_bytes()
        return data.decode(detect_encoding(data))
    except OSError as error:
        raise UserError(f"{path}: {error.strerror}.") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise UserError(f"{path}, line {line}: this is not {error.encoding.upper()}. Save the file as UTF-8.") from None
