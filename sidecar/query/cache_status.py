"""How a search was served, as RFC 9211 puts it."""

from collections.abc import Callable
from functools import cache
from math import inf

from msgspec import Struct

from sidecar.query.bypass import Reason
from sidecar.query.messages import Reply
from sidecar.query.targets import Window
from sidecar.query.windows import Page


class Served:
    __slots__ = ("detail", "header", "outcome")

    def __init__(self, outcome: str, detail: str = "") -> None:
        self.outcome, self.detail = outcome, detail
        words = ["sidecar", "hit" if outcome == "hit" else f"fwd={outcome}"]
        if detail:
            words.append("collapsed" if detail == "collapsed" else f"detail={detail}")
        self.header = "; ".join(words)


HIT = Served("hit", "result")
PREFETCHED = Served("hit", "prefetched")
STALE_HIT = Served("hit", "stale")
MISS = Served("miss")
COLLAPSED = Served("miss", "collapsed")
OUTDATED = Served("stale")
RECHECKED = Served("stale", "identity")
PARTIAL = Served("partial")
PARTIAL_STALE = Served("partial", "stale")
COMPOSED = Served("hit", "composed")
PARTLY_COMPOSED = Served("partial", "composed")
SHARED = Served("hit", "shared")
STALE_IF_ERROR = Served("stale", "stale")
FROM_THE_TIER = Served("partial", "tier")
WITH_SNIPPETS = Served("partial", "snippets")
RANKED_AHEAD = Served("partial", "prefetched")
_TECHNIQUES = {"composed": "composition", "snippets": "snippets", "prefetched": "snippets", "shared": "results"}


@cache
def bypassed(reason: Reason) -> Served:
    return Served("bypass", reason.value)


ON_THE_CLOCK = bypassed(Reason.CLOCK)
UNWATCHED = bypassed(Reason.UNWATCHED)
SELDOM = bypassed(Reason.SELDOM)
OTHER_INDICES = bypassed(Reason.OTHER_INDICES)


class Found(Struct, gc=False):
    """An answer on its way to the result cache."""

    reply: Reply
    complete: bool
    served: Served | None = None
    """None if it is simply the engine's."""
    oldest: float = inf
    """When the oldest stored piece in it had been fetched."""
    asked: bool = True
    """Whether the engine saw the caller's credentials."""
    ranked_at: float = inf
    """When its oldest list had been fetched. The engine's shards may have slept since."""
    window: Window | None = None
    """What it holds, if that may be more than the search asked for."""
    is_cheap_to_repeat: bool = False
    """Whether it can be made again with no request."""
    from_whole_documents: bool = False
    """Whether its sources were filtered, or its highlights made, here."""
    local_hits: int = 0
    """How many hits it has, if all were loaded and were shown at once."""
    pages: list[Page] | None = None
    """Its window, if that has been split already."""
    direct_seconds: float = 0.0
    """What the engine took over it, or would have by the control searches."""
    copies: Callable[[int], dict[str, str]] | None = None
    """Where shards have replicas, the parameters that lead to the copy that a shard's lists came from."""

    @property
    def technique(self) -> str:
        return _TECHNIQUES.get(self.served.detail, "") if self.served else ""


class Answer(Struct, frozen=True, gc=False):
    reply: Reply
    served: Served
    items: tuple[Served, ...] = ()
    """How each item of an `_msearch` was served."""
    technique: str = ""
    """Which one made it. Empty if it is the engine's answer to this very request."""
    direct_seconds: float = 0.0
    parts: tuple[bytes | memoryview, ...] = ()
    """Of a long `_msearch`, in place of the reply's body. They are views of the items' own answers."""

    @property
    def size(self) -> int:
        return sum(map(len, self.parts)) or len(self.reply.body)
