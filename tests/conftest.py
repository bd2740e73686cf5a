import importlib
import itertools
import os
import signal
import time
from contextlib import ExitStack, chdir
from functools import partial

import pytest
from hypothesis import settings

from sidecar.demo.processes import local_sidecar
from tests.differential import indices
from tests.engines.nodes import ENGINES, WITH_REPLICAS, wait_for_segments
from tests.support import library, shop
from tests.support.forked import eagerly, forked_sidecar
from tests.support.gateway import Gateway, running
from tests.support.http import Client, eventually, ndjson

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

# A node that lives for minutes spends more on the optimising compiler than that saves it.
os.environ.setdefault("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC")

# Tests count the requests that reach the engine, and a random check would be one more.
_UNVERIFIED = {"verification": {"share": 0}}
_numbers = itertools.count()


def pytest_addoption(parser):
    parser.addoption(
        "--engine", choices=ENGINES, help="run the differential suite on this engine, as `make test-all` does"
    )


def pytest_sessionstart(session):
    """Once, so that every sidecar finds the kernels compiled."""
    if not hasattr(session.config, "workerinput"):
        importlib.import_module("tests.support.preloaded")


def pytest_collection_modifyitems(config, items):
    name = config.getoption("--engine")

    def applies(item):
        if only := item.get_closest_marker("only_on"):
            return name in only.args
        if name is None:
            return not item.get_closest_marker("matrix")
        lacking = any(name.startswith(marker.args) for marker in item.iter_markers("not_on"))
        return not lacking and (item.get_closest_marker("differential") or item.get_closest_marker("matrix"))

    config.hook.pytest_deselected(items=[item for item in items if not applies(item)])
    items[:] = filter(applies, items)


class Proxy(Client):
    def __init__(self, sidecar):
        super().__init__(sidecar.url)
        self.config = sidecar.config
        self.admin, self.process, self.log = Client(sidecar.admin_url), sidecar.process, sidecar.log

    def with_kernels(self):
        """Once they are loaded. Until then nothing is composed, and the process grows."""
        eventually(lambda: self.admin.metric("sidecar_kernels_ready"), 120)
        return self

    def warm(self, index, body=None, params="", headers=None):
        """Search until it is a hit. A new index may move its token once more by itself."""
        for attempt in range(6):
            if (response := self.search(index, body, params, headers)).is_hit:
                return response
            time.sleep(0.02 * attempt)
        raise AssertionError(f"never a hit: {response.served} {response.body[:300]}")


@pytest.fixture(scope="session")
def engine_name(request):
    return request.config.getoption("--engine") or "opensearch-2"


@pytest.fixture(scope="session")
def node(engine_name):
    if engine_name in WITH_REPLICAS:
        Client.preference = "pinned"
    # Maven serves neither its language analyzers, nor `rank_feature` from version 8 on.
    if engine_name.startswith("elasticsearch"):
        library.MAPPINGS["properties"]["prose"]["analyzer"] = "stop"
    if engine_name in ("elasticsearch-8", "elasticsearch-9"):
        for mappings in (library.MAPPINGS, shop.MAPPINGS):
            mappings["properties"]["fame"]["type"] = "float"
        indices.SETTINGS["codec"] = ["default"]  # Nor the native library that `best_compression` needs there.
    with ENGINES[engine_name]() as started:
        if engine_name == "segment-replication":
            Client.after_a_refresh = partial(wait_for_segments, Client(started.url))
        yield started


@pytest.fixture(scope="session")
def engine(node):
    return Client(node.url)


@pytest.fixture(scope="session")
def proxy(node):
    """A sidecar with default settings."""
    with local_sidecar(node.url) as sidecar:
        yield Proxy(sidecar)
        assert "Traceback" not in sidecar.log.read_text()


@pytest.fixture
def start_proxy(node):
    def start(url=node.url, /, altered=(), eager=False, source=None, **config):
        """`source` is a folder with another copy of the package, which is then started from scratch."""
        settings = eagerly(_UNVERIFIED | config) if eager else _UNVERIFIED | config
        if source is None:
            started.append(Proxy(stack.enter_context(forked_sidecar(url, settings, altered))))
        else:
            with chdir(source):
                started.append(Proxy(stack.enter_context(local_sidecar(url, settings))))
        return started[-1]

    started = []
    with ExitStack() as stack:
        yield start
        for proxy in started:
            assert proxy.process.poll() in (None, 0, -signal.SIGKILL), proxy.log.read_text()[-3000:]


@pytest.fixture
def gateway(node):
    with running(Gateway(node.url)) as started:
        yield started


@pytest.fixture(scope="session")
def make_index(engine, engine_name):
    def make(name=None, documents=shop.DOCUMENTS, mappings=shop.MAPPINGS, **index_settings):
        name = name or f"index-{next(_numbers)}"
        replicas = {"number_of_replicas": int(engine_name in WITH_REPLICAS)}
        engine.ok(
            "PUT", f"/{name}?wait_for_active_shards=all", {"settings": replicas | index_settings, "mappings": mappings}
        )
        if documents:
            lines = (line for key, document in documents.items() for line in ({"index": {"_id": key}}, document))
            assert not engine.ok("POST", f"/{name}/_bulk?refresh=true", ndjson(lines)).json["errors"]
        return name

    return make


@pytest.fixture
def index(make_index):
    return make_index()


@pytest.fixture(scope="session")
def catalog(make_index):
    """An index that no test writes to."""
    return make_index(number_of_shards=2)
