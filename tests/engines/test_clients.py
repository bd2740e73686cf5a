"""The official clients that `make test` leaves out."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest
from elasticsearch import Elasticsearch, helpers

from tests.support.shop import RED


@pytest.mark.matrix
def test_the_javascript_client_works_by_changing_the_url(engine, proxy, index, engine_name, tmp_path):
    package, version = (
        ("@elastic/elasticsearch", 7) if engine_name == "elasticsearch-7" else ("@opensearch-project/opensearch", 3)
    )
    shutil.copy(Path(__file__).with_name("client.mjs"), tmp_path)
    subprocess.run(["npm", "install", "--silent", "--prefix", tmp_path, f"{package}@{version}"], check=True)
    seen = json.loads(subprocess.check_output(["node", tmp_path / "client.mjs", package, proxy.url, index]))
    assert seen["hits"] == [engine.search(index, RED, "?preference=pinned").json["hits"]] * 2
    assert (seen["scrolled"], seen["served"]) == (324, "sidecar; hit; detail=result")


@pytest.mark.only_on("elasticsearch-7")
def test_the_elasticsearch_client_accepts_cached_answers(engine, proxy, index):
    client = Elasticsearch(proxy.url)
    helpers.bulk(client, [{"title": "red"}] * 50, index=index, refresh=True)
    assert sum(1 for _ in helpers.scan(client, index=index, size=20)) == 74
    assert proxy.warm(index, RED).headers["X-Elastic-Product"] == "Elasticsearch"
    assert client.search(index=index, **RED)["hits"] == engine.search(index, RED).json["hits"]
