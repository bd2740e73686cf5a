"""Rights that are lost at a gateway in front of an engine without security."""

import time
from collections import Counter

import pytest

from tests.support.composing import agreed
from tests.support.gateway import Hold, refusal
from tests.support.http import Client, eventually
from tests.support.shop import RED

RECHECK = 0.4
QUICK = {"identity": {"recheck": f"{RECHECK}s"}, "freshness": {"poll_interval": "50ms"}}
ACME, ZENITH = {"term": {"brand": "acme"}}, {"term": {"brand": "zenith"}}
OTHER = {"size": 1}


def clients(proxy, gateway, user):
    return [Client(each.url, {"Authorization": user}) for each in (proxy, gateway)]


def is_hit_after_a_recheck(through, index, body):
    """Other searches keep the caller accepted meanwhile."""
    through.search(index, body)
    deadline = time.monotonic() + 1.5 * RECHECK
    while time.monotonic() < deadline:
        through.search(index, OTHER)
        time.sleep(0.01)
    return through.search(index, body).is_hit


@pytest.mark.parametrize(
    ("user", "before", "after"), [(None, None, ACME), (None, ACME, ZENITH), ("a", None, ACME), ("a", ACME, ZENITH)]
)
def test_a_gateways_new_filter_holds_within_the_recheck(gateway, start_proxy, catalog, user, before, after):
    gateway.users = {None: None} | {user: before}
    through, direct = clients(start_proxy(gateway.url, **QUICK), gateway, user)
    eventually(lambda: is_hit_after_a_recheck(through, catalog, RED))
    old, gateway.users[user] = direct.search(catalog, RED).answer, after
    time.sleep(RECHECK)
    through.search(catalog, OTHER)
    assert through.search(catalog, RED).answer == direct.search(catalog, RED).answer != old


def test_an_anonymous_caller_who_loses_one_index_is_refused_it_within_the_recheck(gateway, start_proxy, catalog, index):
    proxy = start_proxy(gateway.url, **QUICK)
    for each in (catalog, index):
        proxy.warm(each, RED)

    async def refuse(seen):
        return refusal(403) if seen.is_search and seen.url.startswith(f"/{index}/") else None

    gateway.before = refuse
    time.sleep(RECHECK)
    eventually(lambda: proxy.search(catalog, RED).is_hit)
    assert proxy.search(index, RED).status == 403


@pytest.mark.parametrize("opt_in", ["max_stale", "stale_if_error"])
def test_a_stale_answer_does_not_bring_lost_documents_back(gateway, start_proxy, catalog, opt_in):
    gateway.users = {None: None, "a": None}
    proxy = start_proxy(gateway.url, identity=QUICK["identity"], freshness={opt_in: "1m"})
    through, _ = clients(proxy, gateway, "a")
    old = proxy.warm(catalog, RED, headers=through.headers).answer
    gateway.users["a"] = ACME
    time.sleep(RECHECK)
    through.search(catalog, OTHER)

    async def overloaded(seen):
        return refusal(429) if seen.is_search else None

    gateway.before = overloaded
    assert through.search(catalog, RED).answer != old


def test_an_answer_from_before_a_restart_needs_the_same_rights(gateway, start_proxy, catalog, tmp_path):
    gateway.users = {None: None}
    first = start_proxy(gateway.url, state_dir=str(tmp_path), **QUICK)
    first.warm(catalog, RED)
    first.process.terminate()
    first.process.wait()
    gateway.users[None] = ACME
    time.sleep(RECHECK)
    second = start_proxy(gateway.url, state_dir=str(tmp_path), **QUICK)
    assert agreed(second, Client(gateway.url), catalog, RED) == "fwd=stale; detail=identity"


def test_many_quiet_indices_of_an_unsecured_cluster_share_their_proofs(gateway, start_proxy, make_index, engine):
    index, names = make_index(), [f"quiet-{number}" for number in range(20)]
    engine.ok("POST", "/_aliases", {"actions": [{"add": {"index": index, "aliases": names}}]})
    proxy = start_proxy(gateway.url, identity={"recheck": "2s"})
    served = Counter()
    for pause in (0, 2):
        time.sleep(pause)
        served.update(proxy.search(name, RED).served for name in names for _ in range(7))
    proofs = [seen for seen in gateway.searches if b'"profile"' in seen.body]
    assert 0 < len(proofs) < len(names) < served["hit; detail=result"], served
    assert served["fwd=stale; detail=identity"] < 5


def test_a_caller_whose_searches_are_far_apart_costs_no_proofs(gateway, start_proxy, catalog):
    through = Client(start_proxy(gateway.url, identity={"recheck": "20ms"}).url, {"Authorization": "a"})
    for _ in range(12):
        through.search(catalog, RED)
        time.sleep(0.03)
    assert len(gateway.searches) == 12


def test_a_proof_that_hangs_holds_up_no_other_caller(gateway, start_proxy, catalog):
    proxy = start_proxy(gateway.url, **QUICK)
    slow, quick = (Client(proxy.url, {"Authorization": user}) for user in ("slow", "quick"))
    hold = gateway.before = Hold(lambda seen: seen.headers.get("Authorization") == "slow" and b"exists" in seen.body)
    eventually(lambda: slow.search(catalog, RED).status == 200 and hold.held)
    eventually(lambda: is_hit_after_a_recheck(quick, catalog, RED))
    assert not is_hit_after_a_recheck(slow, catalog, RED)
    hold.released = True
