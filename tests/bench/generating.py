"""What the shop, the site and retrieval are made from: real articles and queries, and seeded draws."""

import random
from datetime import date, timedelta
from functools import cache
from itertools import accumulate, cycle, islice

from tests.bench.corpus import documents
from tests.bench.workloads import Cell

ARTICLES = 51_200


class Draws(random.Random):
    def skewed(self, count, slope=1.0):
        """A number below `count`, by Zipf's law."""
        return self.choices(range(count), cum_weights=_cumulative(count, slope))[0]

    def date_within(self, year, years):
        return (date(year, 1, 1) + timedelta(self.randrange(365 * years))).isoformat()

    def happens(self, chance):
        return self.random() < chance


@cache
def _cumulative(count, slope):
    return list(accumulate(rank**-slope for rank in range(1, count + 1)))


class Generated:
    """`scale` multiplies the documents. Once the corpus is used up, articles repeat."""

    def __init__(self, data, scale):
        self.articles = list(islice(cycle(documents(data)), scale * ARTICLES))
        self._queries = [entry.words for entry in Cell(self.log, "", "").entries(data, None)]

    def queries(self):
        return cycle(self._queries)


def excerpt(article, length, skipped=0):
    """In words."""
    return " ".join(article["body"].split()[skipped : skipped + length])


def index_of(fields, **settings):
    """A field's mapping may be given by its type alone."""
    properties = {name: {"type": each} if isinstance(each, str) else each for name, each in fields.items()}
    return {
        "settings": {"number_of_shards": 1, "number_of_replicas": 0, **settings},
        "mappings": {"properties": properties},
    }
