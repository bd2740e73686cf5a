"""Retrieval for a language model: questions over all fields of passages that hold an embedding, while more arrive."""

from itertools import count

from tests.bench.generating import Draws, Generated, excerpt, index_of
from tests.bench.workloads import Search

_INDEX = "passages"
_WORDS, _DIMENSIONS, _PASSAGES_A_WRITE = 120, 96, 20
_FIELDS = {"content": "text", "embedding": {"type": "float", "doc_values": False, "index": False}}
_FIELDS |= dict.fromkeys(("source", "tenant", "language"), "keyword")


class Retrieval(Generated):
    log, searches_a_second, writes_a_second, warm_up = "questions", 25, 0.5, 10_000

    def __init__(self, data, scale):
        super().__init__(data, scale)
        self.indices = {_INDEX: index_of(_FIELDS)}

    def documents(self):
        draws = Draws(1)
        return ((_INDEX, number, _passage(each, 0, draws)) for number, each in enumerate(self.articles))

    def searches(self):
        """As Haystack's retriever sends them. Its default fuzziness depends on its version."""
        draws = Draws(2)
        for question in self.queries():
            is_fuzzy = draws.happens(0.2)
            text = {"query": question, "type": "most_fields", "operator": "OR", "fuzziness": "AUTO" if is_fuzzy else 0}
            filters = [{"term": {"tenant": _tenant(draws)}}] if draws.happens(0.5) else []
            query = {"bool": {"must": [{"multi_match": text}], "filter": filters}}
            body = {"query": query, "size": 10, "_source": {"excludes": ["embedding"]}}
            yield Search("fuzzy" if is_fuzzy else "exact", _INDEX, body)

    def writes(self):
        draws = Draws(3)
        for first in count(len(self.articles), _PASSAGES_A_WRITE):
            lines = []
            for number in range(first, first + _PASSAGES_A_WRITE):
                lines += {"index": {"_index": _INDEX, "_id": number}}, _passage(draws.choice(self.articles), 1, draws)
            yield lines


def _passage(article, place, draws):
    return {
        "content": excerpt(article, _WORDS, place * _WORDS),
        "source": f"article-{article['_id']}",
        "tenant": _tenant(draws),
        "language": "en",
        "embedding": [round(draws.gauss(0, 0.1), 6) for _ in range(_DIMENSIONS)],
    }


def _tenant(draws):
    return f"tenant-{draws.skewed(20)}"
