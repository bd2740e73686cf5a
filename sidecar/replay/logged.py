"""One entry of a query log, whatever its format."""

from datetime import UTC, datetime

from msgspec import Struct

from sidecar.search.messages import Request

# Later than this, in seconds, is the year 5138: the number must be in milliseconds.
_LATEST_EPOCH = 1e11


class Logged(Struct, frozen=True):
    """Either the words that a user typed, or a whole request."""

    words: str = ""
    page: int = 1
    request: Request | None = None
    """Its URL starts with the endpoint if the log names no index."""
    user: str | None = None
    time: float | None = None
    answer_bytes: int | None = None
    engine_seconds: float | None = None


def read_time(text: str) -> float | None:
    """ISO 8601 or an epoch. Times only refine advice, so any other spelling is simply unknown."""
    try:
        number = float(text)
    except ValueError:
        try:
            moment = datetime.fromisoformat(text.strip().replace(",", "."))
        except ValueError:
            return None
        return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
    if not 0 <= number < 1000 * _LATEST_EPOCH:
        return None
    return number / 1000 if number > _LATEST_EPOCH else number
