"""A site: three indices in one search, highlights, readers' rights and a filter on `now`. Pages are edited."""

from tests.bench.generating import Draws, Generated, index_of
from tests.bench.workloads import Search

# Each with its share of twenty pages.
_INDICES = ["site-pages"] * 15 + ["site-news"] * 4 + ["site-help"]
_TEAMS = ("staff", "sales", "legal", "support")
_SIGNED_IN, _VISITORS = 2000, 5000
_STEMMED = {"type": "text", "analyzer": "english", "copy_to": "everything"}
_FIELDS = {"title": _STEMMED, "body": _STEMMED, "everything": "text", "published": "date"}
_FIELDS |= dict.fromkeys(("readers", "section"), "keyword")
_BESIDE_THE_QUERY = {
    "_source": ["title", "section"],
    "highlight": {"fields": {"body": {"number_of_fragments": 2, "fragment_size": 120}}},
    "aggs": {
        "sections": {"terms": {"field": "section", "size": 12}},
        "years": {"date_histogram": {"field": "published", "calendar_interval": "year"}},
    },
}


class Site(Generated):
    log, searches_a_second, writes_a_second, warm_up = "trec-2006", 25, 0.2, 10_000

    def __init__(self, data, scale):
        super().__init__(data, scale)
        self.indices = dict.fromkeys(_INDICES, index_of(_FIELDS))

    def documents(self):
        draws = Draws(1)
        return ((_INDICES[n % len(_INDICES)], n, _page(each, draws)) for n, each in enumerate(self.articles))

    def searches(self):
        draws = Draws(2)
        for words in self.queries():
            text = {"query": words, "fields": ["title^2", "body", "everything^0.5"], "tie_breaker": 0.3}
            visible = [{"terms": {"readers": _rights(draws)}}, {"range": {"published": {"lte": "now"}}}]
            body = {"query": {"bool": {"must": {"multi_match": text}, "filter": visible}}, **_BESIDE_THE_QUERY}
            where, start = ("all indices", "site-*") if draws.happens(0.7) else ("one index", _INDICES[0]), 0
            yield Search(*where, body)
            while draws.happens(0.15):
                yield Search(*where, body | {"from": (start := start + 10)})

    def writes(self):
        """One in eleven adds a page."""
        draws = Draws(3)
        while True:
            number = draws.randrange(len(self.articles) * 11 // 10)
            action = {"_index": _INDICES[number % len(_INDICES)], "_id": number}
            yield [{"index": action}, _page(draws.choice(self.articles), draws)]


def _page(article, draws):
    is_scheduled = draws.happens(0.02)
    return {
        "title": article["title"],
        "body": article["body"],
        "readers": ["public" if draws.happens(0.75) else draws.choice(_TEAMS), f"reader-{draws.randrange(_SIGNED_IN)}"],
        "section": f"section-{draws.randrange(12)}",
        "published": draws.date_within(2090, 6) if is_scheduled else draws.date_within(2015, 11),
    }


def _rights(draws):
    visitor = draws.randrange(_VISITORS)
    return ["public"] + [_TEAMS[visitor % len(_TEAMS)], f"reader-{visitor}"] * (visitor < _SIGNED_IN)
