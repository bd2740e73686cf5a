"""One trial: a random cluster and index, then searches and writes, with each search held against the engine."""

import random
import time
from concurrent.futures import ThreadPoolExecutor
from copy import deepcopy
from dataclasses import replace
from functools import partial
from operator import methodcaller
from urllib.parse import urlencode

from tests.differential import indices, searches
from tests.differential.comparison import difference
from tests.differential.corpus import Corpus, send
from tests.differential.oddities import RARE_INPUTS
from tests.differential.pages import PAGES
from tests.differential.sidecars import POLL_SECONDS
from tests.differential.tally import WrongAnswer
from tests.differential.texts import TEXTS

ODDITIES = RARE_INPUTS + PAGES + TEXTS
_DRAWS = 12
_ODD_TEMPLATES = 12
_CHANGE_CHANCE = 0.025
_CHANGES = ["documents"] * 5 + ["one writer", "merge", "mapping", "analysis", "block", "cluster"]
# Seeds go through the oddities in turn, and then through so many trials without any.
_ORDINARY_TRIALS = 5
_SECOND_ODDITY_CHANCE = 0.25
_FAILURES = b'"failures":['
# `explain` says this of a search that it cannot judge yet.
_TOO_EARLY = ("token cannot be read", "must first answer")


def oddities_of(seed):
    rng, turn = random.Random(f"{seed} oddities"), seed % (len(ODDITIES) + _ORDINARY_TRIALS)
    first = ODDITIES[turn : turn + 1]
    second = [rng.choice(ODDITIES)] if first and rng.random() < _SECOND_ODDITY_CHANCE else []
    return list(dict.fromkeys([*first, *second]))


class Trial:
    """Its seed decides all that it writes and asks. Each part draws by itself, so that none shifts the others."""

    def __init__(self, seed, oddities, engine, sidecars, tally, replicas=0):
        self._seed, self._engine, self._tally, self._replicas = seed, engine, tally, replicas
        self._rng, self._answers = self._random("visits"), 0
        self._oddities = [kind(self._random(kind.__name__)) for kind in oddities]
        self._odd_changes = [change for each in self._oddities for change in each.changes]
        delay_chances = [each.delay_chance for each in self._oddities if each.delay_chance is not None]
        self._proxy, self._network = sidecars.for_trial(seed, is_behind_network=bool(delay_chances)), sidecars.network
        self._network.begin(seed, max(delay_chances, default=0))
        is_plain = bool(oddities) and self._random("plainness").random() < 0.7
        self._corpus = Corpus(f"trial-{seed}", self._random("corpus"), self._oddities, is_plain=is_plain)

    def run(self, length=120):
        rng, visits = self._rng, []
        length *= max([each.length for each in self._oddities], default=1)
        change_chance = max([each.change_chance for each in self._oddities if each.changes], default=_CHANGE_CHANCE)
        try:
            has_spare = any(change.startswith("alias") for change in self._odd_changes)
            self._corpus.create(self._proxy, self._replicas, has_spare=has_spare)
            self._wait_for_replicas()
            templates, texts = self._templates(), [self._text(rng, 4) for _ in range(6)]
            for _ in range(length):
                if visits and rng.random() < change_chance:
                    self._change(rng.choice(self._odd_changes * 6 + _CHANGES), visits[-3:])
                    for visit in visits[-5:] + visits[:5]:
                        self._visit(*visit)
                template = rng.choice(templates)
                if self._corpus.targets:
                    template = replace(template, target=rng.choice(self._corpus.targets))
                visits.append((template, rng.choice(texts) if rng.random() < 0.4 else self._text(rng, 5)))
                self._visit(*visits[-1])
        finally:
            self._corpus.delete(self._proxy)
            self._tally.trials += 1

    def _random(self, purpose):
        return random.Random(f"{self._seed} {purpose}")

    def _text(self, rng, most):
        words = indices.text(rng, most).split(" ")
        for oddity in self._oddities:
            oddity.edit_words(words)
        return " ".join(words)

    def _templates(self):
        rng, composable = self._random("templates"), self._composable_template(self._random("composable"))
        if not self._oddities:
            return [searches.template(rng), composable, self._composable_template(self._random("another"))]
        templates = [composable]
        for number in range(_ODD_TEMPLATES):
            templates.append(odd := deepcopy(composable) if rng.random() < 0.2 else searches.plain_template(rng))
            (oddity := self._oddities[number % len(self._oddities)]).edit_search(odd.search)
            oddity.edit_parameters(odd.parameters)
            odd.index = self._corpus.name
        return templates

    def _composable_template(self, rng):
        """By the sidecar's own word, if a few draws find one. What it leaves to the engine cannot be wrong."""
        for _ in range(_DRAWS):
            why = self._explanation(template := searches.template(rng))
            if "Composition" in why and "does not take" not in why:
                break
        return template

    def _explanation(self, template):
        path = f"/{self._corpus.target}/_search?{urlencode(template.parameters)}"
        for text in indices.WORDS[:5]:
            if self._proxy.send("POST", path, template.body(text)).status != 200:
                return ""
            why = " ".join(self._proxy.admin.ok("POST", f"/explain{path}", template.body("stone")).json["why"])
            if not any(words in why for words in _TOO_EARLY):
                break
        return why

    def _change(self, kind, visits):
        rng, corpus = self._rng, self._corpus
        client = rng.choice([self._proxy, self._proxy, self._engine])
        asks = [self._search(template, template.body(text)) for template, text in visits]
        match kind:
            case "documents":
                send(client, corpus.documents(rng.choice([1, 1, 10, 25])))
            case "merge" | "flush" | "prices" | "mapping" | "analysis" | "block":
                send(client, getattr(corpus, kind)())
            case "cluster":
                send(client, corpus.cluster_settings(0.15))
            case "one writer":  # One document is in one shard, so the engine shows no state in between.
                self._search_during(partial(send, client, corpus.documents(1)), asks)
            case "alias":
                self._search_during(partial(send, client, corpus.alias_swap()), asks)
            case "alias on some nodes":
                self._search_during(partial(self._send_while_nodes_lag, client, corpus.alias_swap()), asks)
                send(self._proxy, corpus.documents(10))
            case "many writers":
                self._write_at_once([corpus.documents(3) for _ in range(4)], asks)
                client = self._engine
        self._wait_for_replicas()
        time.sleep(POLL_SECONDS * (client is self._engine or kind == "alias on some nodes"))

    def _send_while_nodes_lag(self, client, requests):
        with self._network.lagging(self._random(f"lag {len(self._corpus.history)}")):
            send(client, requests)

    def _search_during(self, write, asks):
        """Each answer must be the engine's, from before the write or from after it."""
        before, meanwhile = [ask(self._engine) for ask in asks], []
        with ThreadPoolExecutor(1) as pool:
            writing = pool.submit(write)
            while not writing.done():
                meanwhile.append([ask(self._proxy) for ask in asks])
            writing.result()
        self._wait_for_replicas()
        for answers in meanwhile:
            for ask, proxied, earlier in zip(asks, answers, before, strict=True):
                if difference(proxied, earlier) and _FAILURES not in earlier.body:
                    self._judge(ask, proxied, ask(self._engine), is_during_a_write=True)

    def _write_at_once(self, writes, asks):
        """The states in between are unknown. What counts is that nothing of them is left afterwards."""
        with ThreadPoolExecutor(len(writes)) as pool:
            clients = [self._proxy, self._engine] * len(writes)
            writers = [pool.submit(send, client, write) for client, write in zip(clients, writes, strict=False)]
            while not all(writer.done() for writer in writers):
                for ask in asks:
                    ask(self._proxy)
            for writer in writers:
                writer.result()

    def _wait_for_replicas(self):
        """Those that are sent their segments change by themselves a little later."""
        time.sleep(0.4 * self._replicas)

    def _visit(self, template, text):
        """One user's search, and the pages that they turn."""
        rng, body, target = (
            random.Random(self._rng.random()),
            template.body(text),
            template.target or self._corpus.target,
        )
        if rng.random() < 0.08:
            items = [({"index": target}, each) for each in (body, template.body(indices.text(rng, 3)))]
            self._compare(methodcaller("msearch", items))
            return
        if template.is_count:
            self._compare(
                methodcaller("send", "POST", f"/{target}/_count", {"query": body.get("query", {"match_all": {}})})
            )
            return
        headers = {}
        for oddity in self._oddities:
            oddity.edit_headers(headers)
        while True:
            direct = self._compare(self._search(template, body, headers))
            hits = direct.json["hits"]["hits"] if direct.status == 200 else []
            if not hits or rng.random() < 0.75:
                return
            if "sort" in hits[-1] and "from" not in body and rng.random() < 0.6:
                body = body | {"search_after": hits[-1]["sort"]}
            elif "search_after" not in body:
                body = body | {"from": body.get("from", 0) + body["size"], "size": rng.choice([body["size"]] * 3 + [2])}

    def _search(self, template, body, headers=None):
        params = f"?{urlencode(template.parameters)}" if template.parameters else ""
        return methodcaller("search", template.target or self._corpus.target, body, params, headers)

    def _compare(self, ask):
        proxied, direct = ask(self._proxy), ask(self._engine)
        self._tally.served[proxied.served] += 1
        self._answers += 1
        self._judge(ask, proxied, direct)
        return direct

    def _judge(self, ask, proxied, direct, *, is_during_a_write=False):
        # The engine itself varies in some answers. Where shards fail, their order decides the failures and the total.
        # Under a sort by a date with a format, a shard that starts after another has ended may be skipped by mistake.
        has_failures = _FAILURES in proxied.body or _FAILURES in direct.body
        retries = range(200 if has_failures else 50 if b'"sort":[' in direct.body else 5)
        if (place := difference(proxied, direct)) and all(difference(proxied, ask(self._engine)) for _ in retries):
            wrong = WrongAnswer(
                seed=self._seed,
                oddities=[type(each).__name__ for each in self._oddities],
                number=self._answers,
                place=place,
                served=proxied.served,
                is_during_a_write=is_during_a_write,
                search=repr(ask).removeprefix("operator.methodcaller"),
                sidecar=proxied.body.decode(errors="replace"),
                engine=direct.body.decode(errors="replace"),
                history=list(self._corpus.history),
            )
            self._tally.wrong.append(wrong)
