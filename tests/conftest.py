import itertools
import time
from contextlib import ExitStack

import pytest
from hypothesis import settings

from sidecar.demo.node import local_node
from sidecar.demo.processes import local_sidecar
from tests.support import shop
from tests.support.gateway import Gateway, running
from tests.support.http import Client, ndjson

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

_numbers = itertools.count()


class Proxy(Client):
    def __init__(self, sidecar):
        super().__init__(sidecar.url)
        self.admin, self.process, self.log = Client(sidecar.admin_url), sidecar.process, sidecar.log

    def warm(self, index, body=None, params="", headers=None):
        """Search until it is a hit. A new index may move its token once more by itself."""
        for attempt in range(6):
            if (response := self.search(index, body, params, headers)).is_hit:
                return response
            time.sleep(0.02 * attempt)
        raise AssertionError(f"never a hit: {response.served} {response.body[:300]}")


@pytest.fixture(scope="session")
def node():
    with local_node() as started:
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
    with ExitStack() as stack:
        yield lambda url=node.url, /, **config: Proxy(stack.enter_context(local_sidecar(url, config)))


@pytest.fixture
def gateway(node):
    with running(Gateway(node.url)) as started:
        yield started


@pytest.fixture(scope="session")
def make_index(engine):
    def make(name=None, documents=shop.DOCUMENTS, mappings=shop.MAPPINGS, **index_settings):
        name = name or f"index-{next(_numbers)}"
        engine.ok("PUT", f"/{name}", {"settings": {"number_of_replicas": 0} | index_settings, "mappings": mappings})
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
