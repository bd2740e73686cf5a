import json
import random
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar.query.bypass import Bypass
from sidecar.query.parse import parse_msearch, parse_search
from sidecar.query.routes import Effect, route_of

texts = st.text(max_size=8)
leaves = st.one_of(
    st.builds(lambda text, boost: {"match": {"a": {"query": text, "boost": boost}}}, texts, st.integers(1, 3)),
    st.builds(lambda values: {"terms": {"b": values, "boost": 2}}, st.lists(st.integers() | texts, max_size=3)),
)
queries = st.recursive(
    leaves,
    lambda inner: st.fixed_dictionaries({}, optional={"must": st.lists(inner, max_size=2), "filter": inner}).map(
        lambda clauses: {"bool": clauses}
    ),
    max_leaves=4,
)
bodies = st.fixed_dictionaries({"query": queries}, optional={"size": st.integers(0, 3), "from": st.integers(0, 3)})
names = st.sampled_from("query bool must match terms range aggs sort highlight fields suggest a now _source".split())
any_json = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | names,
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(names, inner, max_size=2),
)


def key(body, query_string=""):
    return parse_search("_search", "i", query_string, body.encode()).key


def shuffled(value, rng):
    if isinstance(value, dict):
        return {name: shuffled(value[name], rng) for name in rng.sample(list(value), len(value))}
    return [shuffled(item, rng) for item in value] if isinstance(value, list) else value


@given(bodies, st.integers())
def test_spelling_does_not_change_the_key(body, seed):
    assert key(json.dumps(body)) == key(json.dumps(shuffled(body, random.Random(seed)), indent=2, ensure_ascii=False))


@given(bodies, bodies)
def test_different_searches_have_different_keys(one, other):
    usual = {"from": 0, "size": 10}
    same = one == other or (usual | one == usual | other and one.get("size") != 0)
    assert (key(json.dumps(one)) == key(json.dumps(other))) == same


def test_values_that_a_keyword_field_tells_apart_have_different_keys():
    spellings = ["1", "1.0", "1.00", "1e0", '"1"', "true", "0", "-0", "0.1", "0.10000000000000000001"]
    assert len({key(f'{{"query":{{"term":{{"k":{value}}}}}}}') for value in spellings}) == len(spellings)


def test_the_order_of_url_parameters_does_not_matter():
    assert key("{}", "size=1&q=a+b") == key("{}", "q=a%20b&size=1") != key("{}", "q=a%2Bb&size=1")


@given(any_json.map(json.dumps).map(str.encode) | st.binary(), st.text(max_size=10), st.text(max_size=10))
def test_any_input_is_understood_or_bypassed(body, index, query_string):
    for arguments in ((index, query_string), ("i", "")):
        with suppress(Bypass):
            assert len(parse_search("_search", *arguments, body).key) == 20
        with suppress(Bypass):
            assert parse_msearch(*arguments, b"%s\n%s\n" % (body, body))


@pytest.mark.parametrize("body", ['{"size":NaN}', "\ufeff{}", "{} {}", "[]", '{"a":' * 5000, '{"sort":"\\ud800"}', " "])
def test_loose_json_bypasses(body):
    with pytest.raises(Bypass, match="malformed"):
        key(body)


@pytest.mark.parametrize(
    ("method", "url", "effect"),
    [
        ("POST", "/i/_doc/_search", Effect.DOCUMENTS),
        ("PUT", "/_search/pipeline/p", Effect.WRITE),
        ("POST", "/_plugins/_unknown", Effect.WRITE),
        ("GET", "/i/_doc/1?refresh=true", Effect.WRITE),
        ("GET", "/_all/_refresh", Effect.WRITE),
        ("POST", "/i/_mget", Effect.NONE),
        ("DELETE", "/_search/scroll", Effect.NONE),
        ("GET", "/_plugins/_security/api/roles", Effect.NONE),
        ("PUT", "/_plugins/_security/api/roles/profile", Effect.UNSEEN),
        ("GET", "/i/_reload_search_analyzers", Effect.UNSEEN),
    ],
)
def test_only_known_reads_are_not_writes(method, url, effect):
    assert route_of(method, url).effect is effect
