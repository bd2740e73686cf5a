"""An archive: long documents on twelve shards, with highlights, page turns and a few writes."""

import math
import random
from itertools import count, cycle

from tests.bench.corpus import documents
from tests.bench.workloads import SHAPES, Cell, Search

_SHORTEST, _LONGEST = 20_000, 200_000
_TURNS_THE_PAGE = 0.25
# How the sidecar's memory, a tenth of the corpus's size, is divided.
SNIPPETS_SHARE = 0.7
_BUDGETS = {"results": 0.05, "composition": 0.25, "snippets": SNIPPETS_SHARE}


class Archive:
    searches_a_second, writes_a_second, warm_up = 10, 0.1, 3000

    def __init__(self, data):
        self._data, self._documents = data, list(_joined(documents(data)))
        settings = {"number_of_shards": 12, "number_of_replicas": 0}
        fields = {"title": {"type": "text"}, "body": {"type": "text"}}
        self.indices = {"archive": {"settings": settings, "mappings": {"properties": fields}}}
        self.memory = memory = sum(len(each["body"].encode()) for each in self._documents) / 10
        self.budgets = "".join(f":{name}.memory={memory * share / 1024:.0f}KB" for name, share in _BUDGETS.items())

    def documents(self):
        return (("archive", number, each) for number, each in enumerate(self._documents))

    def searches(self):
        rng = random.Random(2)
        for entry in cycle(Cell("trec-2006", "", "").entries(self._data, None)):
            body = SHAPES["highlights"] | {"query": {"match": {"body": entry.words}}}
            yield Search("first pages", "archive", body)
            for start in count(10, 10):
                if rng.random() > _TURNS_THE_PAGE:
                    break
                yield Search("later pages", "archive", body | {"from": start})

    def writes(self):
        """Each adds a line to a document."""
        rng = random.Random(3)
        for revision in count():
            document = self._documents[number := rng.randrange(len(self._documents))]
            revised = document | {"body": f"{document['body']}\nRevision {revision}."}
            yield [{"index": {"_index": "archive", "_id": number}}, revised]


def _joined(articles):
    """Their sizes are spread evenly on a logarithmic scale."""
    rng = random.Random(1)
    for first in articles:
        texts, size = [first["body"]], math.exp(rng.uniform(math.log(_SHORTEST), math.log(_LONGEST)))
        while sum(map(len, texts)) < size and (article := next(articles, None)):
            texts.append(article["body"])
        yield {"title": first["title"], "body": "\n".join(texts)}
