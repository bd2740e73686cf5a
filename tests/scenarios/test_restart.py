import itertools
import random
import stat

import pytest
from aiohttp import web

from sidecar.eviction import FeatureCache
from sidecar.state.learned import learned_by, restore_learned
from sidecar.state_files import read_records, write_records
from tests.support import library
from tests.support.http import eventually
from tests.support.shop import RED

HIGHLIGHT = {"highlight": {"fields": {"body": {}}}}


def stop(proxy):
    proxy.process.terminate()
    assert proxy.process.wait(30) == 0
    assert "Traceback" not in proxy.log.read_text()


def test_a_restart_keeps_what_still_holds_and_nothing_else(engine, start_proxy, make_index, tmp_path):
    still, written, purged = (make_index(None, library.documents(), library.MAPPINGS) for _ in range(3))
    spaces, user = itertools.count(), {"Authorization": "Bearer hunter2"}

    def search(spaced=0):
        return {"query": {"match": {"body": "river stone" + " " * spaced}}} | HIGHLIGHT

    # Without the highlighter, a page needs its stored snippets.
    config = {"state_dir": str(tmp_path), "snippets": {"highlighter": False}}
    first = start_proxy(**config)
    first.warm(purged, search())
    first.admin.ok("POST", f"/purge?index={purged}")
    for index in (still, written):
        eventually(lambda index=index: first.search(index, search(next(spaces))).served == "hit; detail=composed")
        first.warm(index, search()), first.warm(index, search(), "", user)
    stop(first)
    assert {stat.S_IMODE(file.stat().st_mode) for file in tmp_path.iterdir()} == {0o600}
    assert not any(b"hunter2" in file.read_bytes() for file in tmp_path.iterdir())
    engine.ok("POST", f"/{written}/_doc?refresh=true", {"body": "river stone"})

    second = start_proxy(**config).with_kernels()
    steps = [(still, 0), (still, 900), (written, 900), (written, 0), (purged, 0)]
    answers = [second.search(index, search(spaced)) for index, spaced in steps]
    assert [each.answer for each in answers] == [engine.search(index, search(spaced)).answer for index, spaced in steps]
    assert [each.served for each in answers] == [
        *("hit; detail=result", "fwd=miss"),
        *("fwd=miss", "fwd=partial; detail=snippets", "fwd=miss"),
    ]
    eventually(lambda: second.search(still, search(next(spaces))).served == "hit; detail=composed")
    assert second.admin.metric("sidecar_lists_fetched_total") == 0
    assert second.search(still, search(), "", user).served == "fwd=stale; detail=identity"


def test_a_corrupt_file_or_a_full_disk_loses_only_cached_answers(engine, start_proxy, catalog, tmp_path):
    first = start_proxy(state_dir=str(tmp_path))
    first.warm(catalog, RED)
    stop(first)
    for file in tmp_path.glob("*.state"):
        file.write_bytes(file.read_bytes().replace(b"red", b"rad") + b"\x01")
        file.with_name(file.name + ".part").symlink_to("/dev/full")
    second = start_proxy(state_dir=str(tmp_path))
    assert second.search(catalog, RED).answer == engine.search(catalog, RED).answer
    stop(second)
    assert "damaged" in second.log.read_text() and "No space left" in second.log.read_text()


@pytest.mark.parametrize("seed", range(30))
def test_a_damaged_file_gives_a_sound_start_of_its_records(tmp_path, seed):
    rng, records, path = random.Random(seed), [f"record {n}" for n in range(5)], tmp_path / "file"
    write_records(path, records)
    data = bytearray(path.read_bytes())
    data[rng.randrange(len(data))] ^= 1 << rng.randrange(8)
    path.write_bytes(data[: rng.randint(len(data) // 2, len(data))])
    read = list(read_records(path, str))
    assert read == records[: len(read)] != records


def test_what_was_learned_comes_back(tmp_path):
    before, after = FeatureCache(50), FeatureCache(50)
    for number in range(2000):
        before[b"%d" % (number % 300)] = 1
    write_records(tmp_path / "learned", learned_by({"results": before}))
    restore_learned(tmp_path / "learned", {"results": after})
    assert after.learner.tables == before.learner.tables and after.learner.model.tables == before.learner.model.tables


def test_a_change_of_rights_just_before_a_stop_is_not_forgotten(gateway, start_proxy, catalog, tmp_path):
    async def accept(seen):
        return web.json_response({}) if "/_security/api/roles/narrowed" in seen.url else None

    gateway.before = accept
    first = start_proxy(gateway.url, state_dir=str(tmp_path))
    first.warm(catalog, RED)
    first.ok("PUT", "/_plugins/_security/api/roles/narrowed", {})
    stop(first)
    assert start_proxy(gateway.url, state_dir=str(tmp_path)).search(catalog, RED).served == "fwd=miss"
