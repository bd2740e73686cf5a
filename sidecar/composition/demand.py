"""Whether a list is worth fetching: the engine time that it should save before the next write, against its cost."""

from msgspec import Struct

from sidecar.composition import packing

# In units of a plain search, as measured: the price of one request, and how many postings cost as much as a search.
_A_REQUEST, _POSTINGS_A_SEARCH = 0.2, 1000
FIRST_DEPTH, TRUNCATED_DEPTH = 300, 4000
# Under Zipf's law, what was seen n times comes back about n - 0.7 times in as long again.
_DISCOUNT = 0.7
# An index that has long been still is expected to stay so for this many times as long.
_CALM = 4
_HALVED_EVERY = 200_000
# Before anything composes, a list is still credited with this share of a composed search's saving.
_LEAST_SHARE = 0.35
# A truncated list seldom spares the request, but does spare most of the ranking.
_TRUNCATED_SHARE = 0.3
_SMOOTHING, _OUTLIER = 0.01, 10


class Wish(Struct, gc=False):
    """What is known of one list, held or not. It outlives writes."""

    count: float = 0
    era: int = 0
    total: int | None = None
    """Its length, when last seen."""


class Demand:
    """One caller's composable searches on one target. Time is counted in these searches."""

    def __init__(self) -> None:
        self.searches = 0
        self.age = 0
        """Since the index last changed."""
        self.usual_length = float(FIRST_DEPTH)
        """Of a list that is fetched for the first time."""
        self._usual_life = 0.0
        self._composed = 0.0
        self._predicted = self._measured = 0.0

    def note_search(self, *, had_all_lists: bool) -> None:
        self.searches += 1
        self.age += 1
        self._composed += _SMOOTHING * (had_all_lists - self._composed)

    def note_change(self) -> None:
        # A geometric mean, so that one long calm is soon forgotten once writes are steady.
        self._usual_life = (self._usual_life * (self.age + 1)) ** 0.5 if self._usual_life else min(self.age + 1, 1000)
        self.age = 0

    def note_use(self, wish: Wish) -> None:
        era = self.searches // _HALVED_EVERY
        wish.count, wish.era = wish.count / 2 ** min(era - wish.era, 30) + 1, era

    def note_fetch(self, requests: int, postings: int, seconds: float) -> None:
        self._predicted = 0.98 * self._predicted + _units(requests, postings)
        self._measured = 0.98 * self._measured + seconds

    def seconds_for(self, postings: int, plain: float) -> float:
        return _units(0, postings) * self._unit(plain)

    def note_new_list(self, length: int) -> None:
        self.usual_length += _SMOOTHING * (min(length, _OUTLIER * self.usual_length + FIRST_DEPTH) - self.usual_length)

    def _unit(self, plain: float) -> float:
        return (self._measured + 5 * plain) / (self._predicted + 5)

    def expected_uses(self, wish: Wish, extra_life: float, longest_life: float) -> float:
        life = max(self._usual_life - self.age, 0) + self.age * (_CALM if self.age > 2 * self._usual_life else 1)
        counted_over = min(self.searches, _HALVED_EVERY + self.searches % _HALVED_EVERY)
        return max(wish.count - _DISCOUNT, 0) / max(counted_over, 1) * min(life + extra_life, longest_life)

    def choose(
        self,
        wish: Wish,
        held: int | None,
        uses: float,
        *,
        saving: float,
        plain: float,
        shards: int,
        longest: int,
        packs: bool,
    ) -> tuple[int | None, float] | None:
        """The depth to fetch (None for all), and its benefit for its cost.

        `held` is the length of the truncated list that is there already. `saving` is what a composed search saves and
        `plain` what a plain one takes, in seconds.
        """
        benefit = uses * saving * max(self._composed, _LEAST_SHARE) / (self._unit(plain) or 1)
        postings_a_hit = packing.GAIN if packs else 1
        if wish.total is None and not packs:
            return FIRST_DEPTH, benefit / _units(shards, FIRST_DEPTH // 4)
        if wish.total is None:
            return None, benefit / _units(shards, int(self.usual_length) // postings_a_hit)
        if wish.total <= longest:
            return None, benefit / _units(shards, wish.total // postings_a_hit)
        if (held or 0) < TRUNCATED_DEPTH:
            hits = TRUNCATED_DEPTH * shards + wish.total // 50
            return TRUNCATED_DEPTH, _TRUNCATED_SHARE * benefit / _units(shards, hits)
        return None


def _units(requests: int, postings: int) -> float:
    return requests * _A_REQUEST + postings / _POSTINGS_A_SEARCH
