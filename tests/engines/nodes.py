"""The engines of `make test-all`."""

import os
import re
from contextlib import contextmanager
from pathlib import Path

from sidecar.demo.jars import OPENSEARCH_2, Distribution, opensearch
from sidecar.demo.node import local_node
from sidecar.demo.processes import free_port
from tests.support.http import Client

HERE = Path(__file__).parent
ELASTICSEARCH_7 = Distribution(
    "elasticsearch-7.17.28",
    (
        ("org.elasticsearch", "elasticsearch", "7.17.28"),
        ("org.apache.logging.log4j", "log4j-core", "2.17.1"),
        *(
            ("org.elasticsearch.plugin", module, "7.17.28")
            for module in ("transport-netty4-client", "mapper-extras-client")
        ),
    ),
    HERE / "Elasticsearch7Node.java",
)


def java_21():
    homes = [*filter(None, [os.environ.get("JAVA_HOME")]), *Path("/usr/lib/jvm").glob("*")]
    for release in (Path(home, "release") for home in homes):
        if release.exists() and int(re.search(r'JAVA_VERSION="(\d+)', release.read_text())[1]) >= 21:
            return str(release.parent / "bin/java")
    raise AssertionError("OpenSearch 3 needs a JDK of 21 or later. Name one in JAVA_HOME.")


class TwoNodes:
    """The first manages the cluster, so that the second can be killed."""

    def __init__(self):
        self._transport = free_port()
        self._shared = {"discovery.type": "zen", "discovery.seed_hosts": f"127.0.0.1:{self._transport}"}
        self.second_port = free_port()

    def first(self):
        own = {
            "node.name": "first",
            "transport.port": self._transport,
            "cluster.initial_cluster_manager_nodes": "first",
        }
        return local_node(more_settings=self._shared | own)

    def second(self, home=None):
        own = {"node.name": "second", "node.roles": "data,ingest", "http.port": self.second_port}
        return local_node(home, more_settings=self._shared | own)


@contextmanager
def _two_nodes():
    cluster = TwoNodes()
    with cluster.first() as first, cluster.second():
        Client(first.url).ok("GET", "/_cluster/health?wait_for_nodes=2")
        yield first


ENGINES = {
    "opensearch-2": lambda: local_node(distribution=OPENSEARCH_2),
    "opensearch-3": lambda: local_node(
        distribution=opensearch("3.9.0", "2.25.5", HERE / "OpenSearch3Node.java")._replace(java=java_21())
    ),
    "elasticsearch-7": lambda: local_node(distribution=ELASTICSEARCH_7),
    "two-nodes": _two_nodes,
}
