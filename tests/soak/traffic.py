"""The soak's searches and writes. Each answer is held against the engine's."""

import itertools
import random
import time
from collections import Counter
from http.client import HTTPException
from math import inf

from sidecar.query.comparison import difference
from sidecar.query.messages import Reply
from tests.support import library
from tests.support.http import ndjson

DOCUMENTS = 5000
READERS = 4
_SEARCHES_A_SECOND = 110
_RARE_WORDS = 20_000
# A write through the other replica shows within one poll.
_POLL_SECONDS = 0.25


def _rare_word(rng):
    return f"w{int(_RARE_WORDS ** rng.random())}"


def _document(rng):
    document = library.document(rng)
    return document | {"body": " ".join([document["body"], *(_rare_word(rng) for _ in range(8))])}


def fill(engine):
    """`still` has a replica, `followed` is rewritten, and `live` gains a numbered document at each write."""
    own = {
        "still": {"mappings": library.MAPPINGS, "settings": {}},
        "followed": {
            "mappings": library.MAPPINGS,
            "settings": {"number_of_shards": 2, "refresh_interval": -1, "routing.allocation.require._name": "first"},
        },
        "live": {"mappings": {"properties": {"n": {"type": "long"}}}, "settings": {}},
    }
    for name, definition in own.items():
        engine.ok("PUT", f"/{name}", definition | {"settings": definition["settings"] | {"number_of_replicas": 0}})
    rng = random.Random(1)
    lines = ndjson(line for key in range(DOCUMENTS) for line in ({"index": {"_id": str(key)}}, _document(rng)))
    for name in ("still", "followed"):
        engine.ok("POST", f"/{name}/_bulk?refresh=true", lines)
    engine.ok("POST", "/still/_forcemerge?max_num_segments=1")
    engine.ok("POST", "/still/_flush")
    engine.ok("POST", "/still/_refresh")
    # A replica made now copies the files, so both copies give the same answers.
    engine.ok("PUT", "/still,live/_settings", {"number_of_replicas": 1})
    engine.ok("GET", "/_cluster/health?wait_for_status=green&timeout=50s")


class Traffic:
    def __init__(self, engine, replicas, seconds):
        self.engine, self.replicas, self._began = engine, replicas, time.monotonic()
        self._until = self._began + seconds
        self.counts, self.compared, self.wrong, self.acknowledged = Counter(), Counter(), [], set()
        self._rewrites, self._settled_at = 0, [-inf] * len(replicas)
        """How many writes to `followed` have begun, and from when each replica must show the last."""

    def attempt(self, client, *request):
        """A killed worker or node may fail a request. It may not answer it wrongly."""
        try:
            response = client.send(*request)
        except (OSError, HTTPException):
            response = None
        is_whole = response and response.status < 300 and not response.json.get("_shards", {}).get("failed")
        self.counts[(response.served or "direct, or a write") if is_whole else "failed"] += 1
        return response if is_whole else None

    def read(self, seed):
        rng = random.Random(seed)
        for number in itertools.count():
            time.sleep(max(self._began + number * READERS / _SEARCHES_A_SECOND - time.monotonic(), 0))
            if time.monotonic() > self._until:
                return
            text = " ".join([library.words(rng, rng.randint(1, 3)), *[_rare_word(rng)] * rng.randrange(2)])
            body = {"query": {"match": {"body": text}}, "from": rng.choice([0, 0, 10])}
            self._compare(rng, body | rng.choice([{}, {}, {"highlight": {"fields": {"body": {}}}}]))

    def _compare(self, rng, body):
        replica, rewrites = rng.randrange(len(self.replicas)), self._rewrites
        index = rng.choice(["still", "followed"]) if time.monotonic() > self._settled_at[replica] else "still"
        proxied = self.attempt(self.replicas[replica], "POST", f"/{index}/_search", body)
        direct = self.attempt(self.engine, "POST", f"/{index}/_search?preference=_local", body)
        if proxied and direct and (index == "still" or rewrites == self._rewrites):
            self.compared[index, proxied.served.partition(";")[0]] += 1
            if found := difference(Reply(200, (), direct.body), Reply(200, (), proxied.body)):
                self.wrong.append((round(time.monotonic() - self._began), index, replica, body, proxied.served, found))

    def write(self):
        newest = {"sort": {"n": "desc"}, "size": 1}
        for number in itertools.takewhile(lambda _: time.monotonic() < self._until, itertools.count()):
            replica = random.choice(self.replicas)
            if self.attempt(replica, "POST", "/live/_doc?refresh=true", {"n": number}):
                self.acknowledged.add(number)
                for _ in range(3):
                    seen = self.attempt(replica, "POST", "/live/_search", newest)
                    if seen and seen.json["hits"]["hits"][0]["_source"]["n"] < number:
                        self.wrong.append((newest, seen.served, f"write {number} is not shown"))
            time.sleep(0.5)

    def rewrite(self):
        rng = random.Random(1)
        while time.monotonic() < self._until:
            replica, lines = rng.randrange(len(self.replicas)), []
            for key in (str(rng.randrange(DOCUMENTS)) for _ in range(rng.choice([1, 1, 20]))):
                lines += [{"delete": {"_id": key}}] if rng.random() < 0.1 else [{"index": {"_id": key}}, _document(rng)]
            self._settled_at = [inf] * len(self.replicas)
            self._rewrites += 1
            is_known = self.attempt(self.replicas[replica], "POST", "/followed/_bulk?refresh=true", ndjson(lines))
            if not is_known:  # It may still be on its way.
                time.sleep(5)
            now = time.monotonic()
            self._settled_at = [now + _POLL_SECONDS * (each != replica) for each in range(len(self.replicas))]
            time.sleep(2)

    def stored_numbers(self):
        self.engine.ok("POST", "/live/_refresh")
        stored, body = Counter(), {"size": 5000, "sort": ["n", "_id"]}
        while hits := self.engine.search("live", body).json["hits"]["hits"]:
            stored.update(hit["_source"]["n"] for hit in hits)
            body["search_after"] = hits[-1]["sort"]
        return stored
