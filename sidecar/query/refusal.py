"""Why the engine must answer a search that is understood. The path, `explain`, `check` and the status page share it."""

from collections.abc import Iterator
from enum import Enum
from types import TracebackType

WITH_TEXT = "Without a `match` beside it, use only `term`, `terms`, `range`, `exists` and `ids`, as filters."


class Obstacle(Enum):
    def __init__(self, summary: str, remedy: str) -> None:
        self.summary, self.remedy = summary, remedy

    UNSUPPORTED = (
        "a part of it is not computed here",
        "Leave that part out, or ask for it only where it is needed.",
    )
    TEXT = (
        "its words become what cannot be composed",
        "Other searches of this template are composed, if their text is a few plain words.",
    )
    MAPPING = (
        "a field does not suit it",
        "Name another field. `sidecar check --index NAME` lists those that text, filters, facets and sorts may use.",
    )
    TARGET = (
        "its indices do not suit it",
        "Let the caller search each of them by its own name, under the same settings.",
    )
    CLOCK = "it reads the clock", "Use `now` only in `range` and `term` filters on dates, or round it, as in `now/h`."
    COLUMN = (
        "a column that it needs is not held",
        "If it does not fit, raise its budget, as with `composition: {memory: 1GB}`. Otherwise name another field.",
    )
    SWITCHED_OFF = "it is switched off", "Switch that on in the config file."
    ENGINE = "the engine's settings or version do not suit it", "Its exact repeats are still answered from the cache."
    HIGHLIGHT = (
        "its highlights are not made here",
        'Highlight text fields by name with the unified highlighter: `"highlight": {"fields": {"FIELD": {}}}`.',
    )
    UNCERTAIN = "the engine's own answer cannot be told here", "Only this search is affected."
    COSTLY = "the engine is quicker at it", "Only this search is affected."
    NOT_YET = "what it needs is not here yet", "That passes by itself, as long as such searches go on."


class Refusal(Exception):
    """The message names one thing in the way, and has no user's text."""

    def __init__(
        self, obstacle: Obstacle, what: str = "", remedy: str = "", others: tuple["Refusal", ...] = ()
    ) -> None:
        """`others` are further things in the way of the same search."""
        super().__init__(what or obstacle.summary)
        self.obstacle, self.remedy, self.others = obstacle, remedy or obstacle.remedy, others

    def anew(self) -> "Refusal":
        """To keep it, or to raise a kept one. One that has been raised holds on to every frame that it passed."""
        return Refusal(self.obstacle, str(self), self.remedy, self.others)

    def one_by_one(self) -> Iterator["Refusal"]:
        yield Refusal(self.obstacle, str(self), self.remedy)
        yield from self.others


class Refusals:
    """Gathers those of steps that do not depend on each other. As a context manager, it takes in one that is raised."""

    def __init__(self) -> None:
        self._found: dict[str, Refusal] = {}

    def add(self, refusal: Refusal | None) -> None:
        for each in refusal.one_by_one() if refusal else ():
            self._found.setdefault(str(each), each)

    def joined(self) -> Refusal | None:
        if not self._found:
            return None
        first, *others = self._found.values()
        return Refusal(first.obstacle, str(first), first.remedy, tuple(others))

    def raise_any(self) -> None:
        if refusal := self.joined():
            raise refusal

    def __iter__(self) -> Iterator[Refusal]:
        return iter(self._found.values())

    def __enter__(self) -> None:
        pass

    def __exit__(self, kind: object, error: BaseException | None, trace: TracebackType | None) -> bool:
        if isinstance(error, Refusal):
            self.add(error)
        return isinstance(error, Refusal)
