"""No client gets a local answer of a new kind until control searches have shown the engine to agree.

The rules know only the settings and plugins that somebody foresaw. The others mostly show at once.
"""

from sidecar.query.templates import Search

# A search with one hit or none says little of a ranking. Without any weight, such traffic would stay on probation.
_WEIGHT_WITH_FEW_HITS = 0.1


class Probation:
    """Of one technique, for one identity, template and state of an index's metadata."""

    def __init__(self, needed: int) -> None:
        self.has_served = False
        self._needed = needed
        self._agreed = {False: 0.0, True: 0.0}
        """By whether a search has several words. Those with one cannot show that a sum is wrong."""

    def admits(self, search: Search) -> bool:
        return self._agreed[True] >= self._needed or self._agreed[has_several_words(search)] >= self._needed

    def note_agreement(self, *, several_words: bool, several_hits: bool) -> None:
        for kind in {False, several_words}:
            self._agreed[kind] += 1 if several_hits else _WEIGHT_WITH_FEW_HITS

    def suspend(self) -> dict[bool, float]:
        """After a difference, until that is explained. Gives what `resume` takes."""
        agreed, self._agreed = self._agreed, dict.fromkeys(self._agreed, 0.0)
        return agreed

    def resume(self, agreed: dict[bool, float]) -> None:
        self._agreed = {kind: count + self._agreed[kind] for kind, count in agreed.items()}


def has_several_words(search: Search) -> bool:
    return len(search.words) > 1
