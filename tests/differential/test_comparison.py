import pytest

from tests.differential.comparison import difference
from tests.support.http import Response


def page(hit):
    return '{"hits": {"hits": [' + hit + "]}}"


@pytest.mark.parametrize(
    ("ours", "engines", "place"),
    [
        ('{"took": 1, "a": 1, "b": 2}', '{"b": 2, "a": 1, "took": 9}', None),
        (page('{"_score": 1.0, "sort": [1.0]}'), page('{"_score": 1.0000001, "sort": [1.0000001]}'), None),
        (page('{"_score": 2.0, "sort": [1.0]}'), page('{"_score": 2.0, "sort": [1.0000001]}'), "hits.hits.sort"),
        (page('{"_score": 1.411e-42}'), page('{"_score": 1.41e-42}'), "hits.hits._score"),
        (page(""), page("{}"), "hits.hits"),
        ('{"bucket": {"key": {}}}', '{"bucket": {"key": "a", "key": {}}}', "bucket.key (again)"),
        ('{"key": 1}', '{"key": true}', "key"),
        ('{"key": 1}', '{"key": 1.0}', "key"),
        ('{"responses": [{"status": 200}]}', '{"responses": [{"status": 400, "error": {}}]}', "status"),
    ],
)
def test_answers_may_differ_only_in_time_taken_order_of_keys_and_rounding_of_scores(ours, engines, place):
    assert difference(*(Response(200, None, body.encode()) for body in (ours, engines))) == place
