from enum import StrEnum


class Format(StrEnum):
    AUTO = "auto"
    LINES = "lines"
    TABLE = "table"
    NDJSON = "ndjson"
    SLOWLOG = "slowlog"
