"""Searches that get past the result cache, and their comparison with the engine."""

import itertools

import pytest

from sidecar.query.comparison import difference
from sidecar.query.messages import Reply
from tests.support.http import eventually

COMPOSED = "hit; detail=composed"
_spaces = itertools.count(1)


def unseen(text):
    """The same words in a request that no cache has seen."""
    number = next(_spaces)
    return " " * (number // 100) + text + " " * (number % 100)


def match(text, field="body", **more):
    return {"query": {"match": {field: unseen(text)}}, **more}


def composed(client, index, make, params=""):
    return eventually(lambda: (r := client.search(index, body := make(), params)).served == COMPOSED and (body, r))


def approximately(answer):
    if (hits := answer.get("hits")) is None:
        return answer
    for hit in hits["hits"]:
        if hit["_score"] and hit["_score"] in hit.get("sort", ()):
            hit["sort"] = [pytest.approx(each, rel=1e-6) if each == hit["_score"] else each for each in hit["sort"]]
    for holder, name in [(hits, "max_score"), *((hit, "_score") for hit in hits["hits"])]:
        holder[name] = holder[name] and pytest.approx(holder[name], rel=1e-6)
    return answer


def agreed(proxy, engine, index, body, params=""):
    """Gives how it was served."""
    proxied, direct = proxy.search(index, body, params), engine.search(index, body, params)
    assert proxied.status == direct.status, (proxied.served, body, proxied.body[:500])
    if direct.status == 200 and proxied.answer != approximately(direct.answer):
        found = difference(*(Reply(200, (), each.body) for each in (direct, proxied)))
        raise AssertionError((found, proxied.served, body))
    return proxied.served


def agreed_until(served, proxy, engine, index, make):
    eventually(lambda: agreed(proxy, engine, index, make()) == served, 30, lambda: explanation(proxy, index, make()))


def explanation(proxy, target, body):
    params = f"?preference={proxy.preference}" if proxy.preference else ""
    return proxy.admin.ok("POST", f"/explain/{target}/_search{params}", body).json


def explained(proxy, target, body):
    return " ".join(explanation(proxy, target, body)["why"])
