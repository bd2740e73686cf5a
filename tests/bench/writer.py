"""Writes, straight at the engine, and the judge of what is stale."""

import asyncio
import json
import random
import time
from collections import Counter
from contextlib import suppress
from itertools import count, cycle

from sidecar.query.messages import Request
from sidecar.replay.logged import search_request
from tests.support.http import ndjson

SEARCHES_A_SECOND = 200
STALE_AFTER = 0.5
_POOL = 10_000
_BULK = 500
# Inserts are copies of articles, and deletes take those away again. So many are there from the start.
_COPIES = 2000
# Of a steady stream: updates, inserts and deletes.
_MIX = (3, 1, 1)


class Writer:
    def __init__(self, engine, index, writes_a_second=1):
        """One a second is an update that somebody will see. With infinitely many, the others are a bulk load."""
        self._engine, self._index, self._more = engine, index, writes_a_second - 1
        self._rng, self._pool, self._copies, self._numbers = random.Random(1), [], [], count()
        self.shown = {}
        """For each document, its revisions and when the engine first showed each."""

    async def choose_documents(self, requests):
        """For each second, the best hit of the commonest search a little later: a change that somebody will see."""
        if self._more and not self._pool:
            sample = {"function_score": {"random_score": {"seed": 1, "field": "_seq_no"}}}
            self._pool = (await self._send("_search", json.dumps({"query": sample, "size": _POOL})))["hits"]["hits"]
            for _ in range(_COPIES // _BULK):
                await self._send("_bulk", ndjson(line for _ in range(_BULK) for line in self._insert()))
        documents, popularity = [], Counter(request.body for request in requests)
        for start in range(0, len(requests), SEARCHES_A_SECOND):
            soon = requests[start + 2 * SEARCHES_A_SECOND :][:SEARCHES_A_SECOND] or requests[start:]
            for request in sorted(soon, key=lambda request: -popularity[request.body]):
                hits = json.loads((await self._engine.exchange(request)).reply.body)["hits"]["hits"]
                if hits and not hits[0]["_id"].startswith("copy-"):
                    documents.append(hits[0]["_id"])
                    break
        return documents

    async def run(self, documents, stop):
        began = time.monotonic()
        async with asyncio.TaskGroup() as group:
            if self._more:
                group.create_task(self._load(stop) if self._more == float("inf") else self._stream(stop))
            for second, document in enumerate(cycle(documents), 1):
                group.create_task(self._update(document))
                with suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), began + second - time.monotonic())
                if stop.is_set():
                    break

    async def clear_up(self):
        if self._copies:
            await self._send("_bulk?refresh=true", ndjson({"delete": {"_id": each}} for each in self._copies))

    async def _update(self, document):
        # `wait_for` forces no refresh. It only tells when the default one has shown the change.
        revision = time.time_ns()
        url = f"_update/{document}?refresh=wait_for&retry_on_conflict=3"
        await self._send(url, json.dumps({"doc": {"revision": revision}}))
        self.shown.setdefault(document, []).append((revision, time.monotonic()))

    async def _stream(self, stop):
        began = time.monotonic()
        for number in count(1):
            (kind,) = self._rng.choices([self._rewrite, self._insert, self._delete], _MIX)
            await self._send("_bulk", ndjson(kind()))
            await asyncio.sleep(began + number / self._more - time.monotonic())
            if stop.is_set():
                return

    async def _load(self, stop):
        while not stop.is_set():
            await self._send("_bulk?filter_path=errors", ndjson(line for _ in range(_BULK) for line in self._rewrite()))

    def _rewrite(self):
        """It indexes the document anew, and leaves its revision as it is."""
        return [{"update": {"_id": self._rng.choice(self._pool)["_id"]}}, {"doc": {}, "detect_noop": False}]

    def _insert(self):
        self._copies.append(f"copy-{next(self._numbers)}")
        return [{"index": {"_id": self._copies[-1]}}, self._rng.choice(self._pool)["_source"]]

    def _delete(self):
        return [{"delete": {"_id": self._copies.pop(self._rng.randrange(len(self._copies)))}}]

    async def _send(self, endpoint, body):
        request = search_request(f"/{self._index}/{endpoint}", body.encode())
        if endpoint.startswith("_bulk"):
            request = Request("POST", request.url, (("Content-Type", "application/x-ndjson"),), request.body)
        reply = (await self._engine.exchange(request)).reply
        assert reply.status == 200, reply.body
        return json.loads(reply.body)

    def is_stale(self, exchange):
        """Whether it shows a document as it was before a change that it should have. Moved scores are not seen."""
        return exchange.reply.status == 200 and any(
            hit["_source"].get("revision", 0) < revision and shown_at < exchange.sent_at - STALE_AFTER
            for hit in json.loads(exchange.reply.body)["hits"]["hits"]
            for revision, shown_at in self.shown.get(hit["_id"], ())
        )
