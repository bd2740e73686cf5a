"""The serving processes' log: one JSON object a line, with the `X-Opaque-Id` of the request that led to it."""

import json
import logging
from contextvars import ContextVar
from datetime import UTC, datetime

from aiohttp.http import HttpProcessingError

from sidecar.config.settings import Log
from sidecar.telemetry.terminal import OneLine

opaque_id: ContextVar[str | None] = ContextVar("opaque_id", default=None)

_MAX_ID = 200


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if request := opaque_id.get():
            line["opaque_id"] = request[:_MAX_ID]
        if record.exc_info:
            line["trace"] = self.formatException(record.exc_info)
        return json.dumps(line)


def _is_not_bad_http(record: logging.LogRecord) -> bool:
    """The client has had its 400, and the trace would quote the request."""
    return not (record.exc_info and isinstance(record.exc_info[1], HttpProcessingError))


def set_up_logging(settings: Log) -> None:
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if settings.format == "json" else OneLine())
    handler.addFilter(_is_not_bad_http)
    logging.basicConfig(handlers=[handler], force=True)
    logging.getLogger("sidecar").setLevel(settings.level.upper())
