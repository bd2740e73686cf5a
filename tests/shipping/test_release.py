"""What the release offered still works, and what it stored still opens."""

import itertools
import json
import subprocess
import sys

import pytest
import redis

from sidecar.demo.processes import free_port
from tests.support import library
from tests.support.command import sidecar
from tests.support.composing import COMPOSED, agreed, agreed_until, match
from tests.support.http import eventually, wait_one_poll
from tests.support.redis import redis_server
from tests.support.release import RELEASE, ROOT, unpack_release
from tests.support.shop import RED

_PRINT_SURFACE = """
import json, typer, sidecar.eviction
from sidecar.cli import app
from sidecar.config.reference import every_setting
try:
    from sidecar.query.bypass import Reason
except ImportError:
    from sidecar.search.bypass import Reason
from sidecar.telemetry.metrics import Metrics

def flags(command, above):
    for parameter in command.params:
        yield from (" ".join([*above, flag]) for flag in parameter.opts + parameter.secondary_opts)
    for name, below in getattr(command, "commands", {}).items():
        yield from flags(below, [*above, name])

print(json.dumps({
    "keys": [".".join(setting[0]) for setting in every_setting()],
    "flags": list(flags(typer.main.get_command(app), [])),
    "metrics": ["|".join(row.split("|")[1:4]) for row in Metrics().reference_table().splitlines()],
    "reasons": list(Reason),
    "exports": sidecar.eviction.__all__,
    "file": sidecar.__file__,
}))
"""
HIGHLIGHT = {"highlight": {"fields": {"body": {}}}}


@pytest.fixture(scope="module")
def release(tmp_path_factory):
    return unpack_release(tmp_path_factory.mktemp("release"))


@pytest.fixture(scope="module")
def latest_release(tmp_path_factory):
    return unpack_release(tmp_path_factory.mktemp("release"), RELEASE)


def surface_in(folder):
    surface = json.loads(subprocess.check_output([sys.executable, "-c", _PRINT_SURFACE], cwd=folder))
    assert surface.pop("file").startswith(str(folder))
    return surface


def test_the_released_keys_flags_and_metrics_are_kept_or_have_an_upgrade_step(release, latest_release):
    today, changelog = surface_in(ROOT), (ROOT / "CHANGELOG.md").read_text()
    for kind, released in (*surface_in(release).items(), *surface_in(latest_release).items()):
        assert released and all(f"Delete `{each}`" in changelog for each in set(released) - set(today[kind])), kind


def test_a_state_folder_of_the_release_opens_whole(engine, start_proxy, make_index, release, tmp_path):
    index, spaces = make_index(None, library.documents(), library.MAPPINGS), itertools.count()
    stores = "results", "snippets", "words", "lists"

    def unseen():
        return {"query": {"match": {"prose": "river stone" + " " * next(spaces)}}} | HIGHLIGHT

    def entries(proxy):
        return {store: proxy.admin.metric("sidecar_store_entries", store=store) for store in stores}

    old = start_proxy(source=release, state_dir=str(tmp_path))
    eventually(lambda: old.search(index, unseen()).served == "hit; detail=composed")
    old.warm(index, repeated := unseen())
    held = entries(old)
    old.process.terminate()
    assert old.process.wait(30) == 0 and all(held.values())
    assert (tmp_path / "entries.0.state").read_bytes().startswith(b"search-sidecar state 1\n")

    new = start_proxy(state_dir=str(tmp_path)).with_kernels()
    assert entries(new) == held and "damaged" not in new.log.read_text()
    assert agreed(new, engine, index, repeated) == "hit; detail=result"
    agreed_until(COMPOSED, new, engine, index, unseen)
    assert new.admin.metric("sidecar_lists_fetched_total") == 0


@pytest.mark.only_on("opensearch-2")  # The release must first compile its kernels.
@pytest.mark.parametrize("is_written", [False, True])
def test_a_shared_store_of_the_latest_release_opens_whole(
    engine, start_proxy, make_index, latest_release, tmp_path, is_written
):
    index = make_index(None, library.documents(), library.MAPPINGS, number_of_shards=2, refresh_interval=-1)
    old = start_proxy(source=latest_release, state_dir=str(tmp_path), background={"share": 1}).with_kernels()

    def has_documents(versions):
        old.search(index, match("the", size=100))
        return old.admin.metric("sidecar_store_entries", store="documents") == versions

    agreed_until(COMPOSED, old, engine, index, lambda: match("the river"))
    if is_written:  # Then these lists are stored as frequencies, and the next as scores.
        eventually(lambda: has_documents(300))
        old.ok("PUT", f"/{index}/_doc/%C3%A91?refresh=true", {"body": "the stone"})
        agreed_until(COMPOSED, old, engine, index, lambda: match("the river"))
    agreed_until(COMPOSED, old, engine, index, lambda: match("the river stone"))
    eventually(lambda: has_documents(300 + is_written))
    old.warm(index, repeated := {"query": {"match_all": {}}})
    wait_one_poll()
    old.process.terminate()
    assert old.process.wait(30) == 0

    new = start_proxy(state_dir=str(tmp_path)).with_kernels()
    assert agreed(new, engine, index, repeated) == "hit; detail=result"
    agreed_until(COMPOSED, new, engine, index, lambda: match("the river stone", size=100))
    assert new.admin.metric("sidecar_engine_spent_seconds_total", technique="snippets") == 0
    new.ok("PUT", f"/{index}/_doc/%C3%A92?refresh=true", {"body": "the river"})
    agreed_until(COMPOSED, new, engine, index, lambda: match("the river stone", size=100))
    assert new.admin.metric("sidecar_lists_fetched_total") == 0


@pytest.mark.parametrize("which", ["release", "latest_release"])
def test_a_result_that_a_release_put_into_redis_is_served(engine, start_proxy, catalog, request, which):
    port, release = free_port(), request.getfixturevalue(which)
    shared = {"url": f"redis://127.0.0.1:{port}", "secret": "the same on all replicas"}
    with redis_server(port), redis.Redis("127.0.0.1", port) as client:
        old = start_proxy(source=release, redis=shared)
        new = start_proxy(redis=shared)
        eventually(lambda: old.admin.metric("sidecar_redis_up") and new.admin.metric("sidecar_redis_up"))
        before = client.dbsize()
        old.search(catalog, RED)
        eventually(lambda: client.dbsize() > before)
        served = new.search(catalog, RED)
    assert (served.served, served.answer) == ("hit; detail=shared", engine.search(catalog, RED).answer)


def test_a_tier_of_the_latest_release_serves(node, engine, start_proxy, make_index, latest_release, tmp_path):
    index, log = make_index(None, library.documents(), library.MAPPINGS), tmp_path / "queries.txt"
    log.write_text("violin\nfalcon quartz\n" * 5)
    where = "--index", index, "--upstream", node.url
    built = sidecar("tier", "build", log, "--field", "body", *where, cwd=latest_release)
    assert built.returncode == 0, built.stderr
    try:
        new = start_proxy(tier={"enabled": True, "serve": ["covered"], "recall": 0}, results={"enabled": False})
        eventually(lambda: new.search(index, match("violin")).served == "fwd=partial; detail=tier")
        assert new.search(index, body := match("violin", size=3)).ids == engine.search(index, body).ids
    finally:
        sidecar("tier", "drop", *where)
