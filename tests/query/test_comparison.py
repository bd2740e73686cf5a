import json

import pytest

from sidecar.query.comparison import difference, recall
from sidecar.query.messages import Reply
from tests.support.shop import RED

BODY = RED | {"highlight": {"fields": {"title": {}}}, "aggs": {"mean": {"avg": {"field": "price"}}}}


def hits(answer):
    return answer["hits"]["hits"]


def scale(part, name, factor):
    part[name] *= factor


WRONG = {
    "hits.hits[0]._id": lambda a: hits(a).insert(0, hits(a).pop(1)),
    "hits.hits: expected 8 items": lambda a: hits(a).pop(),
    "hits.hits[2]._index": lambda a: hits(a)[2].update(_index="other"),
    "hits.hits[0]._score": lambda a: scale(hits(a)[0], "_score", 1.000003),
    "hits.max_score": lambda a: a["hits"].update(max_score=None),
    "hits.total.value": lambda a: a["hits"]["total"].update(value=9),
    "hits.total.relation": lambda a: a["hits"]["total"].update(relation="gte"),
    "_source.price": lambda a: scale(hits(a)[1]["_source"], "price", 1 + 1e-9),
    "_source.took": lambda a: hits(a)[1]["_source"].update(took=1),
    "highlight.title[0]": lambda a: hits(a)[0]["highlight"].update(title=["red"]),
    "highlight: missing": lambda a: hits(a)[0].pop("highlight"),
    "_seq_no: not in": lambda a: hits(a)[0].update(_seq_no=1),
    "aggregations.mean.value": lambda a: scale(a["aggregations"]["mean"], "value", 1 + 1e-9),
    "_shards.total": lambda a: a["_shards"].update(total=1),
    "timed_out": lambda a: a.update(timed_out=0),
}


def edited(body, edit, status=200):
    answer = json.loads(body)
    edit(answer)
    return Reply(status, (), json.dumps(answer).encode())


@pytest.fixture(scope="module")
def true(engine, catalog):
    return Reply(200, (), engine.search(catalog, BODY).body)


@pytest.mark.parametrize("where", WRONG)
def test_each_kind_of_wrong_answer_is_caught(true, where):
    wrong = edited(true.body, WRONG[where])
    assert where in difference(true, wrong)
    items = [Reply(200, (), b'{"took":1,"responses":[%s]}' % each.body) for each in (true, wrong)]
    assert where in difference(*items)


def test_another_status_or_a_broken_body_is_caught(true):
    assert "status" in difference(true, Reply(502, (), true.body))
    assert "not both JSON" in difference(true, Reply(200, (), true.body[:-1]))


def test_took_and_rounding_of_scores_are_no_difference(true):
    def harmless(answer):
        answer["took"] += 5
        scale(hits(answer)[0], "_score", 1 + 5e-7)

    assert difference(true, edited(true.body, harmless)) is None


def test_recall_is_the_share_of_the_engines_hits(true):
    assert recall(true, edited(true.body, lambda a: (hits(a).pop(), hits(a).pop(), hits(a).reverse()))) == 0.75
