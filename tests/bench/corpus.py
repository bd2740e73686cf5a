"""Indexes the benchmark's corpus: `part-*.jsonl.xz` files of `id`, `title` and `body`, and three seeded fields."""

import json
import lzma
import random
from contextlib import closing
from datetime import date, timedelta
from itertools import islice
from string import ascii_lowercase

from opensearchpy import OpenSearch, helpers

from tests.support.http import eventually

MAPPINGS = {
    "properties": {
        "title": {"type": "text"},
        "body": {"type": "text"},
        "revision": {"type": "long"},
        "category": {"type": "keyword", "store": True},
        "popularity": {"type": "integer"},
        "published": {"type": "date"},
    }
}
_COMPLETE = {"complete": sorted(MAPPINGS["properties"])}
_CATEGORY_WEIGHTS = [1 / rank for rank in range(1, len(ascii_lowercase) + 1)]


def _seeded_fields(rng):
    return {
        "category": rng.choices(ascii_lowercase, _CATEGORY_WEIGHTS)[0],
        "popularity": min(int(rng.paretovariate(0.8)) - 1, 1_000_000),
        "published": (date(2005, 1, 1) + timedelta(rng.randrange(7300))).isoformat(),
    }


def documents(data, copies=1):
    rng = random.Random(1)
    for copy in range(copies):
        for part in sorted((data / "wikipedia").glob("part-*.jsonl.xz")):
            with lzma.open(part, "rt", encoding="utf-8") as lines:
                for line in lines:
                    article = json.loads(line)
                    yield {"_id": article.pop("id") + (f"-{copy}" if copy else ""), **article, **_seeded_fields(rng)}


def joined_documents(articles, count):
    """Longer documents, each of so many articles."""
    while group := list(islice(articles, count)):
        yield group[0] | {"body": "\n".join(article["body"] for article in group)}


def ensure_index(url, data, name, shards=1, copies=1, joined=1):
    """Build the index unless an earlier run finished it."""
    with closing(OpenSearch(url, timeout=1800)) as client:
        if client.indices.exists(index=name):
            if client.indices.get_mapping(index=name)[name]["mappings"].get("_meta") == _COMPLETE:
                return
            client.indices.delete(index=name)
        print(f"Indexing {name}.", flush=True)
        settings = {"number_of_shards": shards, "number_of_replicas": 0, "refresh_interval": -1}
        client.indices.create(index=name, body={"settings": settings, "mappings": MAPPINGS})
        every = joined_documents(documents(data, copies), joined)
        for _ in helpers.parallel_bulk(client, every, index=name, thread_count=2, chunk_size=2000 // joined):
            pass
        client.indices.put_settings(index=name, body={"refresh_interval": None})
        client.indices.refresh(index=name)
        client.indices.flush(index=name)
        client.indices.put_mapping(index=name, body={"_meta": _COMPLETE})


def add_replicas(url, name):
    """A replica that is made after all merges copies the files, so both copies give the same answers."""
    with closing(OpenSearch(url, timeout=1800)) as client:
        client.indices.forcemerge(index=name)
        client.indices.flush(index=name)
        client.indices.put_settings(index=name, body={"number_of_replicas": 1})
        eventually(lambda: client.cluster.health(index=name)["status"] == "green", 600)
