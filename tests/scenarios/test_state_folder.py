"""What `state_dir` holds after a purge and after writes, and who may use it."""

import asyncio
import json
import shutil
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest
from aiohttp import web

from sidecar.errors import UserError
from sidecar.state.learned import Learned
from sidecar.state_files import read_records
from tests.support.command import sidecar
from tests.support.gateway import refusal
from tests.support.http import eventually
from tests.support.shop import RED

# Documents that are loaded in bulk are compressed, and so could not be found in a file. With supersnippets, each is
# kept when it is first shown.
PLAIN = {
    "composition": {"enabled": False},
    "snippets": {"bulk_load": False, "highlighter": False, "supersnippets": True},
}


@pytest.fixture
def start(start_proxy, tmp_path):
    return lambda *url, **config: start_proxy(*url, state_dir=str(tmp_path), **PLAIN | config)


def stop(proxy):
    proxy.process.terminate()
    assert proxy.process.wait(30) == 0 and "Traceback" not in proxy.log.read_text()


def files_with(folder, text):
    found = set()
    for file in folder.iterdir():
        with suppress(FileNotFoundError):  # A running sidecar replaces its files.
            if text.encode() in file.read_bytes():
                found.add(file.name)
    return found


def about(word):
    return {"query": {"match": {"title": word}}, "highlight": {"fields": {"title": {}}}}


def people(make_index, name):
    return make_index(documents={str(number): {"title": f"{name} {number}"} for number in range(10)})


def test_a_purge_of_everything_leaves_no_search_and_no_answer(start, make_index, tmp_path):
    index, small = people(make_index, "ottoline"), {"results": {"memory": "200KB"}}
    first = start(**small)
    for size in range(1, 80):
        first.search(index, about("ottoline") | {"size": size})
    stop(first)
    assert files_with(tmp_path, "ottoline") == {"queries.ndjson", "store-1.mdb", "entries.0.state"}
    for name in ("entries.1.state", "entries.0.state.part"):  # Of a second worker, and of a crash.
        shutil.copy(tmp_path / "entries.0.state", tmp_path / name)

    second = start(query_log={"enabled": False}, **small)
    assert second.admin.ok("POST", "/purge").json == {"purged": ["*"]}
    assert not files_with(tmp_path, "ottoline") and not list(tmp_path.glob("*.state"))
    stop(second)
    learned = list(read_records(tmp_path / "learned.0.state", Learned))
    assert not files_with(tmp_path, "ottoline") and not any(any(table) for each in learned for table in each.history)


def test_only_the_operators_purge_deletes_the_query_log(start, gateway, catalog, tmp_path):
    async def accept_edits_of_rights(seen):
        return web.json_response({"status": "OK"}) if "narrowed" in seen.url else None

    gateway.before, proxy = accept_edits_of_rights, start(gateway.url)
    proxy.warm(catalog, about("ottoline"))
    eventually(lambda: "queries.ndjson" in files_with(tmp_path, "ottoline"))
    proxy.ok("PUT", "/_plugins/_security/api/roles/narrowed", {})
    eventually(lambda: "store-1.mdb" not in files_with(tmp_path, "ottoline"))
    assert "queries.ndjson" in files_with(tmp_path, "ottoline") and not proxy.search(catalog, about("ottoline")).is_hit
    proxy.search(catalog, about("ottoline"))
    proxy.admin.ok("POST", "/purge?index=_all")
    proxy.search(catalog, about("later"))
    stop(proxy)
    assert not files_with(tmp_path, "ottoline") and "queries.ndjson" in files_with(tmp_path, "later")


def test_a_purge_by_a_newer_alias_leaves_nothing_of_its_index(engine, start, make_index, tmp_path):
    purged, spared = people(make_index, "ottoline"), people(make_index, "barnaby")
    proxy = start(freshness={"poll_interval": "1h"})
    for index, name in ((purged, "ottoline"), (spared, "barnaby")):
        proxy.warm(index, about(name))
        proxy.msearch([({"index": index}, about(name) | {"size": 3})])
    eventually(lambda: files_with(tmp_path, "ottoline") >= {"queries.ndjson", "store-1.mdb"})
    engine.ok("PUT", f"/{purged}/_alias/{purged}-newer")
    held = proxy.admin.metric("sidecar_store_entries", store="results")

    proxy.admin.ok("POST", f"/purge?index={purged}-n?wer")
    assert not files_with(tmp_path, "ottoline")
    assert proxy.admin.metric("sidecar_store_entries", store="results") == held / 2
    assert proxy.admin.metric("sidecar_store_entries", store="snippets") == 0
    logged = [json.loads(line)["path"] for line in (tmp_path / "queries.ndjson").read_text().splitlines()]
    assert set(logged) == {f"/{spared}/_search", "/_msearch"}
    assert proxy.search(spared, about("barnaby")).is_hit and not proxy.search(purged, about("ottoline")).is_hit


def test_a_name_that_the_engine_cannot_be_asked_about_purges_every_index(start, gateway, catalog):
    async def forbid(seen):
        return refusal(403) if "unknown" in seen.url else None

    gateway.before, proxy = forbid, start(gateway.url)
    proxy.warm(catalog, RED)
    proxy.admin.ok("POST", "/purge?index=missing")
    assert proxy.search(catalog, RED).is_hit and proxy.admin.send("POST", "/purge?index=").status == 400
    proxy.admin.ok("POST", "/purge?index=unknown")
    assert not proxy.search(catalog, RED).is_hit


def test_outdated_answers_leave_the_store_and_a_purge_reaches_every_worker(engine, start, make_index, tmp_path):
    index = make_index(documents={str(number): {"title": "ottoline " + "x" * 5000} for number in range(10)})
    proxy = start(workers=2, snippets={"enabled": False})

    def stored():
        return proxy.admin.metric("sidecar_store_bytes", store="disk")

    for _ in range(2):
        for size in range(10, 30):
            proxy.search(index, about("ottoline") | {"size": size, "min_score": size / 1e6})
        eventually(lambda: stored() > 500_000)
        engine.ok("POST", f"/{index}/_doc?refresh=true", {"title": "another"})
        eventually(lambda: proxy.search(index, {"size": 0}) and stored() < 100_000)
    assert proxy.admin.ok("POST", f"/purge?index={index}").json == {"purged": [index]}
    assert not files_with(tmp_path, "ottoline")


def test_documents_leave_the_store_after_max_age(start, make_index):
    index = make_index(documents={str(number): {"title": "ottoline " + "x " * 10_000} for number in range(10)})
    proxy = start(freshness={"max_age": "2s"})
    proxy.search(index, about("ottoline"))
    eventually(lambda: proxy.admin.metric("sidecar_store_bytes", store="disk") > 200_000)
    eventually(lambda: proxy.admin.metric("sidecar_store_bytes", store="disk") < 50_000)


def test_a_second_sidecar_is_refused_but_a_reader_is_not(start, catalog, tmp_path):
    first = start()
    first.warm(catalog, RED)
    with pytest.raises(UserError, match="in use by another sidecar"):
        start()
    assert first.search(catalog, RED).is_hit and sidecar("advise", tmp_path).returncode == 0


def test_a_restart_waits_for_the_workers_of_a_killed_supervisor(start, gateway, catalog, tmp_path):
    is_held, may_answer = threading.Event(), threading.Event()

    async def hold(seen):
        if b"ottoline" in seen.body:
            is_held.set()
            await asyncio.to_thread(may_answer.wait, 60)

    def has_a_successor():
        """It holds the first lock, as the kernel lists them, and is not yet serving."""
        inode, locks = (tmp_path / "sidecar.lock").stat().st_ino, Path("/proc/locks").read_text().splitlines()
        holders = [line.split()[4] for line in locks if f":{inode} " in line]
        return holders and holders != [str(first.process.pid)]

    gateway.before, first = hold, start(gateway.url, workers=2)
    with ThreadPoolExecutor() as pool:
        slow = pool.submit(first.search, catalog, about("ottoline"))
        assert is_held.wait(30)
        first.process.kill()
        second = pool.submit(start)
        try:
            eventually(has_a_successor)
        finally:
            may_answer.set()
        assert slow.result().status == 200 and "Waiting for the workers" in second.result().log.read_text()
    assert second.result().search(catalog, RED).status == 200
