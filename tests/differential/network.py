"""Gateways that stand for the nodes of a cluster. Replies come late and out of order, and a node may lag."""

import asyncio
import random
import re
import time
from contextlib import ExitStack, contextmanager

from aiohttp import web

from tests.support.gateway import Gateway, running
from tests.support.http import Client

_NODES = 3
_DELAY_SECONDS = (0.002, 0.005, 0.01, 0.02, 0.04, 0.12)
_MOST_READS_IN_A_LAG, _LONGEST_LAG_SECONDS = 14, 0.5
# From version 9.2, Elasticsearch answers these from the node's own copy of the cluster state.
_reads_state = re.compile(r"/_cluster/(state|settings)|/[^?]*\b_(alias|mapping|settings|resolve)\b").match


class Node(Gateway):
    def __init__(self, engine_url):
        super().__init__(engine_url, before=self._receive, after=self._delay)
        self.rng, self.delay_chance = random.Random(0), 0
        self.older_state = None
        """While it lags: the engine's earlier replies, by URL. Another read of the state waits until it catches up."""

    async def _receive(self, seen):
        await self._delay(seen)
        while _is_state_read(seen) and (replies := self.older_state) is not None:
            if (reply := replies.get(seen.url)) is not None:
                return web.Response(status=reply.status, body=reply.body, content_type="application/json")
            await asyncio.sleep(_DELAY_SECONDS[0])
        return None

    async def _delay(self, seen, response=None):
        if self.rng.random() < self.delay_chance:
            await asyncio.sleep(self.rng.choice(_DELAY_SECONDS))


class Network:
    def __init__(self, engine_url, nodes):
        self._engine, self._nodes = Client(engine_url), nodes
        self.urls = ",".join(node.url for node in nodes)

    def begin(self, seed, delay_chance):
        """The chance is that of each request, and again of its reply."""
        for number, node in enumerate(self._nodes):
            node.rng, node.delay_chance = random.Random(f"{seed} node {number}"), delay_chance
            node.seen.clear()

    @contextmanager
    def lagging(self, rng):
        """Some nodes show the cluster state as it is now, during the block and for a few more reads of it."""
        replies = {url: self._engine.send("GET", url) for url in set(self._state_reads())}
        for node in rng.sample(self._nodes, rng.choice([1, _NODES - 1, _NODES - 1])):
            node.older_state = replies
        try:
            yield
            enough = len(self._state_reads()) + rng.randint(2, _MOST_READS_IN_A_LAG)
            deadline = time.monotonic() + _LONGEST_LAG_SECONDS  # A read that is held may be the last.
            while len(self._state_reads()) < enough and time.monotonic() < deadline:
                time.sleep(_DELAY_SECONDS[0])
        finally:
            for node in self._nodes:
                node.older_state = None

    def _state_reads(self):
        return [seen.url for node in self._nodes for seen in list(node.seen) if _is_state_read(seen)]


@contextmanager
def running_network(engine_url):
    with ExitStack() as stack:
        yield Network(engine_url, [stack.enter_context(running(Node(engine_url))) for _ in range(_NODES)])


def _is_state_read(seen):
    return seen.method == "GET" and bool(_reads_state(seen.url))
