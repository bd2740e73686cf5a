from types import SimpleNamespace

from sidecar.query.ranking import put_together, take_apart


def test_the_values_that_elasticsearch_has_ignored_stay_in_a_hit():
    answer = (
        b'{"took":1,"hits":{"max_score":1.0,"hits":[{"_index":"a","_id":"1","_seq_no":0,"_primary_term":1,"_score":1.0,'
        b'"_ignored":["tag"],"fields":{"n":[1]},"ignored_field_values":{"tag":["long"]},"highlight":{"t":["x"]}}]}}'
    )
    assert put_together(*take_apart(answer, {"a": SimpleNamespace(shards=1)}, shows_versions=True)) == answer
