"""One trial: a random cluster and index, then searches and writes, with each search held against the engine."""

import json
import random
import tempfile
import time
from collections import Counter
from contextlib import ExitStack, contextmanager
from urllib.parse import urlencode

from tests.conftest import Proxy
from tests.differential import indices
from tests.differential.searches import Template
from tests.support.composing import approximately
from tests.support.forked import forked_sidecar
from tests.support.http import ndjson

_POLL_SECONDS = 0.05
_SEARCHES = 120
_DRAWS = 12
_WRITE_CHANCE = 0.025
_ALWAYS = {"verification": {"share": 0}, "freshness": {"poll_interval": "50ms"}, "background": {"share": 1}}
_VARIANTS = [
    {"prefetch": {"pages": 1}},
    {"prefetch": {"pages": 3}},
    {"prefetch": {"pages": 2}, "snippets": {"bulk_load": False}, "composition": {"scripts": False, "memory": "100KB"}},
    {"workers": 2, "store": {"size": "4MB"}, "query_log": {"enabled": False}},
]
# Of all answers: from any store, and by each technique. With fewer, agreement would show little.
_LEAST_SHARES = {"": 0.35, "composed": 0.1, "result": 0.05, "prefetched": 0.01, "snippets": 0.002}


class Tally:
    def __init__(self):
        self.served, self.wrong, self.trials = Counter(), [], 0

    def share_local(self, technique=""):
        local = (
            count for way, count in self.served.items() if way.startswith(("hit", "fwd=partial")) and technique in way
        )
        return sum(local) / max(self.served.total(), 1)

    def failures(self):
        few = [name or "any technique" for name, least in _LEAST_SHARES.items() if self.share_local(name) < least]
        return self.wrong + [f"too few answers by {name}: {dict(self.served)}" for name in few]


@contextmanager
def eager_sidecars(engine_url):
    """Every exact technique is forced on. Probation and all other checks are off."""
    with ExitStack() as stack:
        folder = {"state_dir": stack.enter_context(tempfile.TemporaryDirectory())}
        variants = [_ALWAYS | each | (folder if "store" in each else {}) for each in _VARIANTS]
        running = [forked_sidecar(engine_url, each, ["eager"]) for each in variants]
        proxies = [Proxy(stack.enter_context(each)) for each in running]
        yield [proxy.with_kernels() for proxy in proxies]
        for proxy in proxies:
            assert "Traceback" not in (log := proxy.log.read_text()), log[max(log.find("Traceback") - 200, 0) :][:3000]


class Trial:
    def __init__(self, seed, engine, proxies, tally, replicas=0):
        self._rng, self._engine, self._proxy = random.Random(seed), engine, proxies[seed % len(proxies)]
        self._seed, self._tally, self._replicas = seed, tally, replicas
        self._index = self._target = f"trial-{seed}"
        self._cluster_settings, self._history = {}, []

    def run(self):
        try:
            self._create()
            templates = [Template(self._rng), self._composable_template(), self._composable_template()]
            texts = [indices.text(self._rng, 4) for _ in range(6)]
            visits = []
            for _ in range(_SEARCHES):
                if self._rng.random() < _WRITE_CHANCE:
                    self._change()
                    for visit in visits[-6:] + visits[:6]:
                        self._visit(*visit)
                text = self._rng.choice(texts) if self._rng.random() < 0.4 else indices.text(self._rng, 5)
                visits.append((self._rng.choice(templates), text))
                self._visit(*visits[-1])
        finally:
            self._set_for_cluster({})
            self._engine.send("DELETE", f"/{self._index}")
            self._tally.trials += 1

    def _composable_template(self):
        """By the sidecar's own word, if a few draws find one. What it leaves to the engine cannot be wrong."""
        for _ in range(_DRAWS):
            template = Template(self._rng)
            asked = f"/{self._target}/_search?{urlencode(template.parameters)}", template.body("stone")
            if self._proxy.send("POST", *asked).status == 200:
                why = " ".join(self._proxy.admin.ok("POST", f"/explain{asked[0]}", template.body("dune")).json["why"])
                if "Composition" in why and "does not take" not in why:
                    break
        return template

    def _create(self):
        rng, status = self._rng, None
        while status != 200:
            definition = indices.definition(rng)
            definition["settings"]["number_of_replicas"] = self._replicas
            status = self._proxy.send("PUT", f"/{self._index}?wait_for_active_shards=all", definition).status
        self._history.append(definition)
        self._is_routed, self._keys = rng.random() < 0.15, rng.choice([5, 60, 60, 400])
        for _ in range(rng.randint(1, 3)):
            self._write_documents(self._proxy, self._keys // 2)
        if rng.random() < 0.15:
            self._target = f"{self._index}-alias"
            self._history.append(alias := indices.some_of(rng, {"filter": [{"range": {"n": {"lt": 3}}}]}, 0.7))
            self._proxy.ok("PUT", f"/{self._index}/_alias/{self._target}", alias or None)
        self._set_for_cluster(indices.some_of(rng, indices.CLUSTER_SETTINGS, 0.04))
        self._wait_for_replicas()

    def _write_documents(self, client, count):
        rng, lines = self._rng, []
        for key in (rng.randrange(self._keys) for _ in range(count)):
            target = {"_id": f"é{key}"} | ({"routing": f"r{key % 3}"} if self._is_routed else {})
            lines += [{"delete": target}] if rng.random() < 0.1 else [{"index": target}, indices.document(rng)]
        client.send("POST", f"/{self._index}/_bulk?refresh=true", ndjson(lines))

    def _change(self):
        rng, index = self._rng, self._index
        client = rng.choice([self._proxy, self._proxy, self._engine])
        self._history.append(
            kind := rng.choice(["documents"] * 5 + ["merge", "mapping", "analysis", "block", "cluster"])
        )
        if kind == "documents":
            self._write_documents(client, rng.choice([1, 1, 10]))
        elif kind == "merge":
            client.send("POST", f"/{index}/_forcemerge?max_num_segments=1")
            client.send("POST", f"/{index}/_refresh")
        elif kind == "mapping":
            body = self._history[0]["mappings"]["properties"]["body"] | {"fields": {"other": indices.text_field(rng)}}
            self._history.append(body)
            client.send("PUT", f"/{index}/_mapping", {"properties": {"body": body}})
        elif kind == "analysis":
            self._history.append(analysis := indices.analysis(rng))
            client.send("POST", f"/{index}/_close")
            client.send("PUT", f"/{index}/_settings", {"analysis": analysis})
            client.send("POST", f"/{index}/_open?wait_for_active_shards=all")
        elif kind == "block":
            client.send("PUT", f"/{index}/_settings", {"blocks.write": rng.random() < 0.7})
        else:
            self._set_for_cluster(indices.some_of(rng, indices.CLUSTER_SETTINGS, 0.15))
        self._wait_for_replicas()
        time.sleep(_POLL_SECONDS * (client is self._engine))

    def _wait_for_replicas(self):
        """Those that are sent their segments change by themselves a little later."""
        time.sleep(0.4 * self._replicas)

    def _set_for_cluster(self, settings):
        """One at a time, since each engine knows only some. A block is set last, and must be lifted first."""
        lifted = dict.fromkeys(reversed(self._cluster_settings))
        for name, value in [*lifted.items(), *settings.items()]:
            self._proxy.send("PUT", "/_cluster/settings", {"persistent": {name: value}})
        self._cluster_settings = settings

    def _visit(self, template, text):
        """One user's search, and the pages that they turn."""
        rng, body = self._rng, template.body(text)
        if rng.random() < 0.08:
            items = [({"index": self._target}, each) for each in (body, template.body(indices.text(rng, 3)))]
            self._compare(lambda client: client.msearch(items), items)
            return
        if template.is_count:
            counted = {"query": body["query"]}
            self._compare(lambda client: client.send("POST", f"/{self._target}/_count", counted), counted)
            return
        params = f"?{urlencode(template.parameters)}" if template.parameters else ""
        while True:
            direct = self._compare(lambda client: client.search(self._target, body, params), [body, params])  # noqa: B023
            hits = direct.json["hits"]["hits"] if direct.status == 200 else []
            if not hits or rng.random() < 0.75:
                return
            if "sort" in hits[-1] and "from" not in body and rng.random() < 0.6:
                body = body | {"search_after": hits[-1]["sort"]}
            elif "search_after" not in body:
                body = body | {"from": body.get("from", 0) + body["size"], "size": rng.choice([body["size"]] * 3 + [2])}

    def _compare(self, ask, described):
        proxied, direct = ask(self._proxy), ask(self._engine)
        self._tally.served[proxied.served] += 1
        # The engine itself varies in some answers, such as which shard fails first.
        if not _agree(proxied, direct) and not any(_agree(proxied, ask(self._engine)) for _ in range(5)):
            facts = {"seed": self._seed, "served": proxied.served, "search": described}
            facts |= {"cluster": self._cluster_settings, "history": self._history}
            self._tally.wrong.append(json.dumps(facts | {"sidecar": proxied.json, "engine": direct.json}))
        return direct


def _agree(proxied, direct):
    if proxied.status != direct.status or direct.status != 200:
        return proxied.status == direct.status
    ours, engines = (each.answer.get("responses", [each.answer]) for each in (proxied, direct))
    return all(
        one["status"] == other["status"] if "error" in other else one == approximately(other)
        for one, other in zip(ours, engines, strict=True)
    )
