from enum import StrEnum


class Format(StrEnum):
    AUTO = "auto"
    LINES = "lines"
    TABLE = "table"
    COUNTS = "counts"
    ACCESS = "access"
    DEVTOOLS = "devtools"
    SLOWLOG = "slowlog"
    NDJSON = "ndjson"
    JSON = "json"


DESCRIPTIONS = {
    Format.LINES: "one query a line",
    Format.TABLE: "a table of queries",
    Format.COUNTS: "queries with counts, which are repeated that often in a seeded shuffle",
    Format.ACCESS: "an access log",
    Format.DEVTOOLS: "Dev Tools text",
    Format.SLOWLOG: "a slow log",
    Format.NDJSON: "one JSON record a line",
    Format.JSON: "a JSON export",
}
