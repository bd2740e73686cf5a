import gc
import json
import tracemalloc

from sidecar.advice.traffic import read_traffic
from sidecar.replay.logged import Logged, search_of
from sidecar.replay.requests import RequestMaker, template_for


def faceted(number):
    """The chosen brand stands in the facets too, so that no two of these have one template."""
    chosen = {"term": {"brand": f"brand {number}"}}
    facets = {
        name: {"filter": chosen, "aggs": {name: {"terms": {"field": name}}}} for name in ("colour", "size", "shop")
    }
    body = {"query": {"match": {"title": f"red {number}"}}, "post_filter": chosen, "aggs": facets}
    return Logged(request=search_of("shop", json.dumps(body).encode()))


def test_advice_keeps_under_a_kilobyte_of_each_search():
    make = RequestMaker(template_for(None, None), None)
    read_traffic([faceted(0)], make)
    tracemalloc.start()
    try:
        traffic = read_traffic(map(faceted, range(300)), make)
        gc.collect()
        kept, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert len(traffic.asked) == 300 and kept < 300 * 1000
