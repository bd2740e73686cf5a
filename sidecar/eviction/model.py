"""How soon a key comes back, given its features.

The estimate is a rate, in returns for each request that passes: the key's share of the requests so far, times a rate
for its frequency and age, times one correction for each finer bucket. A bucket keeps the returns that it saw, and
those that the coarser estimate before it expected. Their ratio is its correction, drawn towards 1 while both are small.
"""

from array import array
from collections.abc import Collection, Iterable
from math import sqrt
from operator import mul

from sidecar.eviction.profiles import Feature

AGE_BINS = 22
# The buckets, from the feature that tells most to the one that tells least. Each also has the frequency in it.
_BUCKETS = (
    (Feature.RAREST_PAIR, Feature.WORDS),
    (Feature.RAREST_WORD, Feature.WORDS),
    (Feature.USERS, Feature.USER_GAP),
    (Feature.GAP, None),
    (Feature.CLICKS, None),
    (Feature.SHORTEST_LIST, None),
    (Feature.SIZE, None),
)
_FREQUENCY_CLASSES = (0, 1, 2, 2, 3, 3, 3, 3)
_CELLS = 4 * 8 * 8
# A correction moves halfway from 1 once this many returns were expected. A rate needs fewer to leave its prior.
_DOUBT, _RATE_DOUBT = 6.0, 3.0
# In standard deviations.
_CHANCE = 1.5
# Beyond the ages seen so far, the rate is taken to fall, as LRU assumes.
_FIRST_RATE, _PRIOR_DECLINE = 1.0, 0.5


def age_bin(age: int) -> int:
    """Bin b holds the ages from 2**b to 2**(b+1)."""
    return min((age >> 1).bit_length(), AGE_BINS - 1)


class Model:
    def __init__(self, ignoring: Collection[Feature] = ()) -> None:
        self._returns = array("d", [0]) * (8 * AGE_BINS)
        self._waits = array("d", [0]) * (8 * AGE_BINS)
        self._seen = array("d", [0]) * (len(_BUCKETS) * _CELLS)
        self._expected = array("d", [0]) * (len(_BUCKETS) * _CELLS)
        self._kept = ~sum(7 << feature for feature in ignoring)
        self._shifts = [(n * _CELLS, int(a), 30 if b is None else int(b)) for n, (a, b) in enumerate(_BUCKETS)]
        self._levels = [1.0] * 8
        self._rates: list[float] = []
        self.outlook: list[list[float]] = []
        """By frequency bin and age bin: the rate to expect from there on."""
        self.version = 0
        self.refresh(1.0)

    @property
    def tables(self) -> list["array[float]"]:
        return [self._returns, self._waits, self._seen, self._expected]

    def correction(self, profile: int) -> float:
        seen, expected, product = self._seen, self._expected, 1.0
        for cell in self._cells(profile):
            product *= _correction(seen[cell], expected[cell])
        return product

    def saw_return(self, profile: int, age: int) -> None:
        self._returns[(profile & 7) * AGE_BINS + age_bin(age)] += 1
        for cell in self._cells(profile):
            self._seen[cell] += 1

    def saw_wait(self, profile: int, age: int, weight: float) -> None:
        """A key of this age was not back yet. `weight` is its share, times the requests that the sample stands for."""
        at, seen, expected = (profile & 7) * AGE_BINS + age_bin(age), self._seen, self._expected
        self._waits[at] += weight
        weight *= self._rates[at]
        for cell in self._cells(profile):
            correction = _correction(seen[cell], expected[cell])
            expected[cell] += weight
            weight *= correction

    def refresh(self, decay: float) -> None:
        for table in self.tables:
            table[:] = array("d", [value * decay for value in table])
        rows = range(0, 8 * AGE_BINS, AGE_BINS)
        returns, waits = ([table[row : row + AGE_BINS] for row in rows] for table in (self._returns, self._waits))
        # The coarse estimate is a level for each frequency times a curve over age, fitted in turns.
        for _ in range(2):
            curve = _curve(
                [sum(column) for column in zip(*returns, strict=True)],
                [_dot(column, self._levels) for column in zip(*waits, strict=True)],
            )
            self._levels = [_rate(sum(seen), _dot(wait, curve), 1.0) for seen, wait in zip(returns, waits, strict=True)]
        self._rates, self.outlook = [], []
        for level, seen, wait in zip(self._levels, returns, waits, strict=True):
            rates = [_rate(seen[age], wait[age], level * curve[age]) for age in range(AGE_BINS)]
            self._rates += rates
            self.outlook.append(_falling(rates, wait))
        self.version += 1

    def _cells(self, profile: int) -> list[int]:
        profile &= self._kept
        base = _FREQUENCY_CLASSES[profile & 7] << 6
        return [
            first + base + bins
            for first, one, other in self._shifts
            if (bins := (profile >> one & 7) << 3 | profile >> other & 7)
        ]


def _correction(seen: float, expected: float, doubt: float = _DOUBT) -> float:
    """Only what chance would not explain counts."""
    chance = _CHANCE * sqrt(expected)
    if seen > expected + chance:
        return (seen - chance + doubt) / (expected + doubt)
    return (seen + chance + doubt) / (expected + doubt) if seen < expected - chance else 1.0


def _rate(returns: float, wait: float, prior: float) -> float:
    return prior * _correction(returns, wait * prior, _RATE_DOUBT)


def _dot(one: Iterable[float], other: Iterable[float]) -> float:
    return sum(map(mul, one, other), 0.0)


def _curve(returns: list[float], waits: list[float]) -> list[float]:
    """The rate by age alone. Young bins are narrow and see little, so each leans on the next older one."""
    oldest = max((age for age in range(AGE_BINS) if waits[age]), default=0)
    rates = [_rate(sum(returns), sum(waits), _FIRST_RATE)]
    for age in reversed(range(oldest + 1)):
        rates.append(_rate(returns[age], waits[age], rates[-1]))
    rates = rates[:0:-1]
    return rates + [rates[-1] * _PRIOR_DECLINE**step for step in range(1, AGE_BINS - oldest)]


def _falling(rates: list[float], waits: Iterable[float]) -> list[float]:
    """Stretches where the rate rises with age, evened out. A key must live through the quiet time to reach the rest."""
    pools: list[tuple[float, float, int]] = []
    for rate, wait in zip(rates, waits, strict=True):
        weight, length = wait + 1e-9, 1
        while pools and pools[-1][0] < rate:
            younger, its_weight, its_length = pools.pop()
            rate = (younger * its_weight + rate * weight) / (its_weight + weight)
            weight, length = weight + its_weight, length + its_length
        pools.append((rate, weight, length))
    return [rate for rate, _, length in pools for _ in range(length)]
