"""What is taken to read neither the clock nor chance."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sidecar.query.date_math import period_number
from sidecar.query.parse import parse_search
from sidecar.query.scripts import is_arithmetic
from sidecar.query.strict_json import encode

HARMLESS = [
    "_score",
    " * 2.5f",
    "doc['a'].value",
    "params.x",
    "Math.max(",
    ")",
    "'",
    '"',
    "/",
    "*",
    "\n",
    ";",
    ".",
    " ",
]
IMPURE = ["Math.random()", "System.nanoTime()", "new Date()", "UUID.randomUUID()", "randomScore(1)", "x.hashCode()"]


@given(st.lists(st.sampled_from(HARMLESS)), st.sampled_from(IMPURE), st.lists(st.sampled_from(HARMLESS)))
def test_no_surroundings_hide_a_call_of_the_clock_or_of_chance(before, call, after):
    assert not is_arithmetic(f"{''.join(before)} {call} {''.join(after)}")


@pytest.mark.parametrize("source", ["'' + doc", "'' + params", "'' + params._fields", "list.forEach(Math::random)"])
def test_a_script_that_may_show_an_address_or_pass_a_function_is_refused(source):
    assert not is_arithmetic(source)


@pytest.mark.parametrize(
    ("bounds", "period", "is_unrounded"),
    [
        ({"gte": "now-7d/d"}, 86400, False),
        ({"gte": "now/M-5m", "lt": "now/w"}, 86400, False),
        ({"gte": "now-3h/d"}, 3600, False),
        ({"gte": "now/d", "time_zone": "Asia/Kathmandu"}, 900, False),
        ({"gte": "now/d", "lt": "now"}, 86400, True),
        ({"gte": "now-30s/d"}, 0, True),
        ({"gte": "now/m"}, 0, True),
    ],
)
def test_a_rounded_now_has_the_period_of_its_finest_step(bounds, period, is_unrounded):
    search = parse_search("_search", "shop", "", encode({"query": {"range": {"added": bounds}}}))
    assert (search.period, bool(search.clock_fields)) == (period, is_unrounded)


def test_nothing_is_cached_across_a_boundary_or_near_one():
    assert [period_number(3600, at) for at in (7100, 7195, 7205, 7300)] == [1, None, None, 2]
