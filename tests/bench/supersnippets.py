"""The paper's comparison at equal bytes: whole documents, static surrogates, and supersnippets.

The engine gives each new query's hits and snippets. The caches are simulated under LRU, with the shipped rules for
bins and quality. A snippet is served locally if it is good, or no worse than the engine's own.
"""

import json
import re
from collections import Counter
from functools import cache

from cachetools import LRUCache

from sidecar.execute.hits.supersnippets import SNIPPET_SENTENCES, relevance, style_of, updated
from sidecar.replay.driver import Load, Server
from sidecar.replay.logged import Logged
from sidecar.replay.requests import RequestMaker
from tests.bench.stage import parser_for, run_on_stage
from tests.bench.tables import markdown
from tests.bench.workloads import SHAPES, Cell

SIZES_MB = (2, 8, 32)
SURROGATE_SENTENCES = 5

parser = parser_for(__doc__)
parser.add_argument("--limit", type=int, default=0)
arguments = parser.parse_args()


@cache
def terms_of(text):
    """Close enough to the standard analyzer for English."""
    return frozenset(re.findall(r"\w+(?:['.]\w+)*", text.lower()))


def matched(sentences, terms):
    found = sorted((terms_of(sentence) & terms for sentence in sentences), key=len, reverse=True)
    return len(frozenset().union(*found[:SNIPPET_SENTENCES]))


@cache
def whole(body):
    return re.split(r"(?<=[.!?])\s+", body)


@cache
def surrogate(body):
    """The sentences that are densest in the document's own frequent long words."""
    counts = Counter(word for word in re.findall(r"\w{5,}", body.lower()))
    return sorted(whole(body), key=lambda s: -sum(counts[t] for t in terms_of(s)) / (len(terms_of(s)) + 5))[
        :SURROGATE_SENTENCES
    ]


CACHES = {
    "whole documents": lambda old, body, snippet: whole(body),
    "static surrogates": lambda old, body, snippet: surrogate(body),
    **{f"supersnippets of {n}": lambda old, body, snippet, n=n: updated(old, snippet, n) for n in (5, 10, 15)},
}


def simulate(entry_for, megabytes, pages, measured_from):
    store = LRUCache(megabytes << 20, lambda sentences: sum(map(len, sentences)))
    asked = served = quality = engines = 0
    for number, (terms, hits) in enumerate(pages):
        for key, body, snippet in hits:
            kept = store.get(key, ())
            ours, theirs = matched(kept, terms), matched(snippet, terms)
            local = bool(kept) and (relevance(ours, len(terms)) >= 1 or ours >= theirs)
            if not local:
                store[key] = entry_for(kept, body, snippet)
            if number >= measured_from:
                asked, served = asked + 1, served + local
                quality += local * relevance(ours, len(terms))
                engines += local * relevance(theirs, len(terms))
    return f"{served / asked:.0%} ({quality / engines:.2f})"


async def benchmark(session, engine_url, index):
    queries = [
        entry.words.lower() for entry in Cell("trec-2005", "", "").entries(arguments.data, arguments.limit or None)
    ]
    distinct, first_half = list(dict.fromkeys(queries)), len(set(queries[: len(queries) // 2]))
    make, plain, pages, bodies = (
        RequestMaker(SHAPES["highlights"] | {"_source": ["body"]}, index),
        style_of({}).plain,
        {},
        {},
    )

    def keep(number, exchange):
        hits = json.loads(exchange.reply.body)["hits"]["hits"]
        pages[number] = (
            terms_of(distinct[number]) or {""},
            [
                (h["_id"], bodies.setdefault(h["_id"], h["_source"]["body"]), list(map(plain, h["highlight"]["body"])))
                for h in hits
            ],
        )

    await Server(engine_url, session).drive((make(Logged(query)) for query in distinct), Load(3), keep)
    ordered = [pages[number] for number in sorted(pages)]
    rows = [
        (name, *(simulate(entry, size, ordered, first_half) for size in SIZES_MB)) for name, entry in CACHES.items()
    ]
    print(markdown(("served locally (quality against the engine's)", *(f"{size} MB" for size in SIZES_MB)), rows))


run_on_stage(arguments, benchmark)
