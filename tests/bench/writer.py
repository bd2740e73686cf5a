"""One write a second, straight at the engine, and the judge of what is stale."""

import asyncio
import json
import time
from collections import Counter
from contextlib import suppress
from itertools import cycle

from sidecar.replay.records import search_request

SEARCHES_A_SECOND = 200
STALE_AFTER = 0.5


class Writer:
    def __init__(self, engine, index):
        self._engine, self._index = engine, index
        self.shown = {}
        """For each document, its revisions and when the engine first showed each."""

    async def choose_documents(self, requests):
        """For each second, the best hit of the commonest search a little later: a change that somebody will see."""
        documents, popularity = [], Counter(request.body for request in requests)
        for start in range(0, len(requests), SEARCHES_A_SECOND):
            soon = requests[start + 2 * SEARCHES_A_SECOND :][:SEARCHES_A_SECOND] or requests[start:]
            for request in sorted(soon, key=lambda request: -popularity[request.body]):
                if hits := json.loads((await self._engine.exchange(request)).reply.body)["hits"]["hits"]:
                    documents.append(hits[0]["_id"])
                    break
        return documents

    async def run(self, documents, stop):
        began = time.monotonic()
        async with asyncio.TaskGroup() as group:
            for second, document in enumerate(cycle(documents), 1):
                group.create_task(self._update(document))
                with suppress(TimeoutError):
                    await asyncio.wait_for(stop.wait(), began + second - time.monotonic())
                if stop.is_set():
                    break

    async def _update(self, document):
        # `wait_for` forces no refresh. It only tells when the default one has shown the change.
        revision, url = time.time_ns(), f"/{self._index}/_update/{document}?refresh=wait_for&retry_on_conflict=3"
        exchange = await self._engine.exchange(
            search_request(url, json.dumps({"doc": {"revision": revision}}).encode())
        )
        assert exchange.reply.status == 200, exchange.reply.body
        self.shown.setdefault(document, []).append((revision, time.monotonic()))

    def is_stale(self, exchange):
        """Whether it shows a document as it was before a change that it should have. Moved scores are not seen."""
        return exchange.reply.status == 200 and any(
            hit["_source"].get("revision", 0) < revision and shown_at < exchange.sent_at - STALE_AFTER
            for hit in json.loads(exchange.reply.body)["hits"]["hits"]
            for revision, shown_at in self.shown.get(hit["_id"], ())
        )
