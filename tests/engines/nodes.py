"""The engines of `make test-all`."""

import os
import re
import shutil
import tempfile
import zipfile
from contextlib import contextmanager
from pathlib import Path

from sidecar.demo.jars import OPENSEARCH_2, Distribution, engine_jars, opensearch
from sidecar.demo.node import local_node
from sidecar.demo.processes import free_port
from tests.support.http import Client, eventually, wait_one_poll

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
    raise AssertionError("The newer engines need a JDK of 21 or later. Name one in JAVA_HOME.")


@contextmanager
def _elasticsearch(version):
    """Netty must be loaded as a module, apart from the engine's own jars."""
    artifacts = (
        ("org.elasticsearch", "elasticsearch", version),
        ("org.elasticsearch.plugin", "transport-netty4", version),
    )
    distribution = Distribution(f"elasticsearch-{version}", artifacts, HERE / "ElasticsearchNode.java", java_21())
    jars = sorted(engine_jars(distribution).glob("*.jar"))
    with tempfile.TemporaryDirectory(prefix="sidecar-node-") as home:
        (module := Path(home, "modules/transport-netty4")).mkdir(parents=True)
        for jar in (jar for jar in jars if "netty" in jar.name):
            shutil.copy(jar, module)
        with zipfile.ZipFile(next(module.glob("transport-netty4*"))) as archive:
            descriptor = archive.read(next(n for n in archive.namelist() if n.endswith("plugin-descriptor.properties")))
        (module / "plugin-descriptor.properties").write_bytes(re.sub(rb"(?m)^modulename=.*$", b"", descriptor))
        class_path = ":".join(str(jar) for jar in jars if "netty" not in jar.name)
        with local_node(Path(home), distribution=distribution, class_path=class_path) as node:
            yield node


class TwoNodes:
    """The first manages the cluster, so that the second can be killed."""

    def __init__(self, settings=None, **options):
        self._transport, self._options = free_port(), options
        self._shared = {"discovery.type": "zen", "discovery.seed_hosts": f"127.0.0.1:{self._transport}"} | (
            settings or {}
        )
        self.second_port = free_port()

    def first(self):
        own = {
            "node.name": "first",
            "node.attr.zone": "a",
            "transport.port": self._transport,
            "cluster.initial_cluster_manager_nodes": "first",
        }
        return local_node(more_settings=self._shared | own, **self._options)

    def second(self, home=None):
        own = {"node.name": "second", "node.attr.zone": "b", "node.roles": "data,ingest", "http.port": self.second_port}
        return local_node(home, more_settings=self._shared | own, **self._options)


@contextmanager
def _two_nodes(settings=None):
    cluster = TwoNodes(settings)
    with cluster.first() as first, cluster.second():
        Client(first.url).ok("GET", "/_cluster/health?wait_for_nodes=2")
        yield first


ENGINES = {
    "opensearch-2": lambda: local_node(distribution=OPENSEARCH_2),
    "opensearch-3": lambda: local_node(
        distribution=opensearch("3.9.0", "2.25.5", HERE / "OpenSearch3Node.java")._replace(java=java_21())
    ),
    "elasticsearch-7": lambda: local_node(distribution=ELASTICSEARCH_7),
    "elasticsearch-8": lambda: _elasticsearch("8.19.21"),
    "elasticsearch-9": lambda: _elasticsearch("9.5.3"),
    "two-nodes": _two_nodes,
    "segment-replication": lambda: _two_nodes({"cluster.indices.replication.strategy": "SEGMENT"}),
}
WITH_REPLICAS = ("two-nodes", "segment-replication")


def wait_for_segments(engine):
    """Until each replica searches its primary's segments, and a poll has seen that."""
    path = "/_cat/segment_replication?format=json"
    eventually(lambda: all(replica["checkpoints_behind"] == "0" for replica in engine.send("GET", path).json))
    wait_one_poll()
