"""Why a search goes to the engine untouched. The reasons are a closed set, since they label a metric."""

from enum import StrEnum
from types import TracebackType


class Reason(StrEnum):
    remedy: str

    def __new__(cls, value: str, remedy: str) -> "Reason":
        reason = str.__new__(cls, value)
        reason._value_ = value
        reason.remedy = remedy
        return reason

    CLOCK = (
        "clock",
        "It or its alias reads the clock. Round that, as in `now/h`, or set `freshness: {max_stale: 30s}`.",
    )
    SCRIPT = "script", "A script is stored or does more than arithmetic, or the index has scripts of its own."
    RANDOM = "random", '`random_score` has no `seed`. Give it one: `{"seed": 1, "field": "_seq_no"}`.'
    LOOKUP = "lookup", "The search reads another document, index or cluster. Send the values themselves."
    STATEFUL = "stateful", "Scroll, point in time, slices and async search keep state in the engine."
    DIAGNOSTIC = "diagnostic", "`profile` and `explain` are about the engine's own work."
    PIPELINE = "pipeline", "A search pipeline, named or the index's default, may do anything."
    TEMPLATE = "template", "Templates and `wrapper` hide the query. Send it rendered."
    PREFERENCE = "preference", "`preference` names nodes. A custom string and `_shards:` are cached."
    PARTIAL = "partial", "`terminate_after` asks for a partial answer."
    UNKNOWN = (
        "unknown",
        (
            "A route, parameter or clause is not on the allowlist, and `log.level: debug` names it. "
            "Or the engine has not yet taken such headers."
        ),
    )
    MALFORMED = "malformed", "The body is not strict JSON, has a duplicate key, or is nested too deeply."
    FORMAT = "format", "The request or its answer is not JSON, or is compressed with something other than gzip."
    FILTER_PATH = "filter-path", "This `filter_path` could hide a failure. Start each path with a plain name."
    TOO_LARGE = (
        "too-large",
        (
            "The request is over `limits.parsed_body`, or has more than about 1,100 values or 150 clauses. "
            "Or its answer is over `limits.stored_answer`."
        ),
    )
    MEMORY = "memory", "Large answers that are not read yet have filled `limits.answers`."
    SIGNED = "signed", "The client signed the request (SigV4), so it cannot be shared."
    NO_CACHE = "no-cache", "The client sent `Cache-Control: no-cache` or `request_cache=false`."
    RELOADABLE = (
        "reloadable-analyzer",
        "Polls see no reload. If all go through the sidecar, set `freshness: {reloads_via_sidecar: true}`.",
    )
    SELDOM = "seldom-searched", "The index is searched too seldom to repay polls. That ends once its searches do."
    OTHER_INDICES = "other-indices", "To this caller the name means other indices than to the polls, as for a tenant."
    UNWATCHED = "freshness-unknown", "The index's change token cannot be read. See the log, or run `sidecar check`."
    MISMATCH = "mismatch", "A stored answer of this template has differed from the engine's. See the log, and reload."
    DISABLED = "disabled", "Caching is switched off for this index. Set `results: {enabled: true}` for it."
    SHADOW = "shadow", "`mode: shadow` is on. Set `mode: serve`."
    FAULT = "fault", "A fault in the sidecar. The log has the trace."


class Bypass(Exception):
    def __init__(self, reason: Reason, what: str = "") -> None:
        super().__init__(f"{reason}: {what}" if what else str(reason))
        self.reason = reason
        self.causes = {str(self): reason}
        """Its own first, and then the others that were found in its request."""


class Bypasses:
    """Gathers those of the parts of a request. As a context manager, it takes in one that is raised."""

    def __init__(self) -> None:
        self._first: Bypass | None = None

    def add(self, bypass: Bypass) -> None:
        self._first = self._first or bypass
        self._first.causes |= bypass.causes

    def raise_any(self) -> None:
        if self._first is not None:
            try:
                raise self._first
            finally:
                self._first = None  # The traceback's frames hold this object, which would make a cycle.

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> bool:
        if isinstance(error, Bypass):
            self.add(error)
        return isinstance(error, Bypass)
