"""Documents that are loaded in bulk, and kernels that compile while the sidecar serves."""

import itertools
import random
import shutil

import pytest

from tests.support import library
from tests.support.http import eventually
from tests.support.release import ROOT

_spaces = itertools.count()


def unseen(text, **more):
    number = next(_spaces)
    return {"query": {"match": {"body": " " * (number // 100) + text + " " * (number % 100)}}, **more}


def search_until(proxy, index, condition, seconds=15):
    eventually(lambda: proxy.search(index, unseen("the river")) and condition(), seconds)


def page_says(proxy, text):
    return lambda: text in proxy.admin.ok("GET", "/").body.decode()


def loaded(proxy):
    return proxy.admin.metric("sidecar_store_entries", store="documents")


@pytest.fixture
def index(make_index):
    return make_index(None, library.documents(), library.MAPPINGS, number_of_shards=2)


@pytest.mark.differential
def test_loaded_documents_fill_pages_never_shown_also_after_a_restart(engine, start_proxy, index, tmp_path):
    for start in (40, 120):
        proxy = start_proxy(state_dir=str(tmp_path))
        search_until(proxy, index, page_says(proxy, "<td>loaded"))
        eventually(lambda proxy=proxy: proxy.search(index, unseen("the river")).served == "hit; detail=composed")
        proxied = proxy.search(index, body := unseen("the river", **{"from": start}))
        assert (proxied.served, proxied.answer) == ("hit; detail=composed", engine.search(index, body).answer)
        assert loaded(proxy) == 300
        has_loaded = proxy.admin.metric("sidecar_engine_spent_seconds_total", technique="snippets") > 0
        assert has_loaded == (start == 40)
        proxy.process.terminate()
        proxy.process.wait(30)


def test_a_composed_answer_is_kept_from_its_second_request_on(start_proxy, index):
    proxy = start_proxy()
    search_until(proxy, index, lambda: loaded(proxy) and proxy.search(index, unseen("the river")).is_hit)
    body = unseen("river the")
    served = [proxy.search(index, body).served.removeprefix("hit; detail=") for _ in range(3)]
    assert served == ["composed", "composed", "result"]


def test_a_document_that_changed_after_the_load_is_shown_as_it_is_now(engine, start_proxy, index):
    proxy = start_proxy()
    search_until(proxy, index, lambda: loaded(proxy))
    best = engine.search(index, unseen("the river")).ids[0].replace("é", "%C3%A9")
    proxy.ok("POST", f"/{index}/_update/{best}?refresh=true", {"doc": {"title": "changed"}})
    eventually(lambda: "composed" in proxy.search(index, unseen("stone")).served)
    proxied = proxy.search(index, body := unseen("the river", size=100))
    assert "composed" in proxied.served and proxied.answer == engine.search(index, body).answer
    assert b"changed" in proxied.body


def test_it_can_be_switched_off_by_index(start_proxy, index):
    proxy = start_proxy(indices={index: {"snippets": {"bulk_load": False}}})
    eventually(lambda: proxy.search(index, unseen("the river")).served == "hit; detail=composed")
    assert proxy.search(index, unseen("the river", **{"from": 100})).served == "fwd=partial; detail=composed"
    assert not loaded(proxy)


def test_where_all_do_not_fit_those_that_the_traffic_shows_are_kept(engine, start_proxy, make_index):
    rng = random.Random(1)
    documents = {name: each | {"noise": rng.randbytes(1000).hex()} for name, each in library.documents().items()}
    index = make_index(None, documents, library.MAPPINGS | {"dynamic": False})
    proxy = start_proxy(snippets={"memory": "300KB"})
    search_until(proxy, index, page_says(proxy, "do not fit"))
    eventually(lambda: proxy.search(index, unseen("the river")).served == "hit; detail=composed")
    assert proxy.search(index, body := unseen("river the")).answer == engine.search(index, body).answer
    assert not loaded(proxy)


@pytest.mark.only_on("opensearch-2")
def test_it_serves_while_kernels_compile_where_nothing_can_be_written(
    engine, start_proxy, index, tmp_path, monkeypatch
):
    """A file in each folder's place stands for a read-only file system, since root may write anywhere else."""
    shutil.copytree(ROOT / "sidecar", tmp_path / "sidecar", ignore=shutil.ignore_patterns("__pycache__"))
    for package in tmp_path.glob("sidecar/**/__init__.py"):
        (blocked := package.with_name("__pycache__")).touch()
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    for name in ("HOME", "XDG_CACHE_HOME"):
        monkeypatch.setenv(name, str(blocked))
    proxy = start_proxy(source=tmp_path)
    assert proxy.warm(index, body := unseen("the river")).answer == engine.search(index, body).answer
    assert not proxy.admin.metric("sidecar_kernels_ready")
    proxy.with_kernels()
    eventually(lambda: proxy.search(index, unseen("the river")).served == "hit; detail=composed")
    assert not list(tmp_path.rglob("*.nbi"))
