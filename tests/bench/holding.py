"""What to hold of the archive in its memory: a simulation on the engine's own pages.

Each way learns from the first half of the searches, and is tried on the second.
"""

import re
from collections import defaultdict
from itertools import islice

import numpy as np
import zstandard

from sidecar.eviction import make_store
from sidecar.tier import covering
from tests.bench.archive import SNIPPETS_SHARE, Archive
from tests.bench.deployments import fill
from tests.bench.stage import parser_for, run_on_stage
from tests.bench.tables import markdown
from tests.support.http import Client

parser = parser_for(__doc__)
parser.add_argument("--limit", type=int, default=12_000)
arguments = parser.parse_args()


def terms_of(text):
    return frozenset(re.findall(r"\w+", text.lower()))


def observe(engine, searches):
    results = np.full((len(searches), covering.CANDIDATES), -1, np.int32)
    for row, search in enumerate(searches):
        body = {"query": search.body["query"], "from": search.body.get("from", 0), "_source": False}
        ids = list(map(int, engine.search(search.target, body).ids))
        results[row, : len(ids)] = ids
    words = [terms_of(search.body["query"]["match"]["body"]) for search in searches]
    return covering.Observed(np.ones(len(searches)), words, results)


def held_in_order(order, sizes, memory, pages):
    """For each page, whether each of its hits is among the first documents of that order that fit."""
    held = set(np.asarray(order)[sizes[order].cumsum() <= memory].tolist())
    return [[each in held for each in page] for page in pages]


def held_by_policy(policy, sizes, memory, pages):
    store = make_store(policy, memory, lambda size: size)

    def is_held(document):
        if store.get(document) is None:
            store[document] = int(sizes[document])
            return False
        return True

    return [list(map(is_held, page)) for page in pages][len(pages) // 2 :]


def held_as_passages(texts, words, pages):
    """Exact supersnippets in any amount of memory: each term of the query that it has was highlighted in it before."""
    terms, seen, found = list(map(terms_of, texts)), defaultdict(set), []
    for query, page in zip(words, pages, strict=True):
        found.append([query & terms[each] <= seen[each] for each in page])
        for each in page:
            seen[each] |= query & terms[each]
    sentences = [(each, sentence) for each, text in enumerate(texts) for sentence in re.split(r"(?<=[.!?])\s", text)]
    kept = sum(len(sentence) for each, sentence in sentences if not seen[each].isdisjoint(terms_of(sentence)))
    return found[len(pages) // 2 :], kept / sum(map(len, texts))


def shares(found):
    found = [page for page in found if page]
    return f"{np.mean(np.concatenate(found)):.0%} ({np.mean(list(map(all, found))):.1%})"


async def benchmark(session, engine_url, index):
    fill(engine := Client(engine_url), archive := Archive(arguments.data), will_be_written=True)
    observed = observe(engine, list(islice(archive.searches(), arguments.limit)))
    texts, half = [document["body"] for _, _, document in archive.documents()], arguments.limit // 2
    pages = [row[row >= 0].tolist() for row in observed.results]
    first = covering.Observed(*(column[:half] for column in observed))
    counts, rows = np.bincount(first.results[first.results >= 0], minlength=len(texts)), defaultdict(list)
    for pack in (bytes, zstandard.ZstdCompressor(3).compress):
        sizes, memory = np.array([len(pack(text.encode())) for text in texts]), int(archive.memory * SNIPPETS_SHARE)
        orders = {"popularity": np.argsort(-counts), "popularity for its size": np.argsort(-counts / sizes)}
        orders |= {f"covering, `{name}`": covering.METHODS[name](first, len(texts)) for name in ("card_gm", "pages")}
        for policy in ("lru", "features"):
            rows[f"`{policy}`"].append(shares(held_by_policy(policy, sizes, memory, pages)))
        for name, order in orders.items():
            rows[name].append(shares(held_in_order(order, sizes, memory, pages[half:])))
    print(markdown(("hits that are held (whole pages)", "as they are", "in zstd"), [(n, *r) for n, r in rows.items()]))
    found, kept = held_as_passages(texts, observed.words, pages)
    print(f"\nExact supersnippets would serve {shares(found)}, and hold {kept:.0%} of the corpus.")
    tier = set(covering.METHODS["pages"](first, len(texts) // 10))
    print(f"A tier of a tenth of the documents holds {shares([[d in tier for d in page] for page in pages[half:]])}.")


run_on_stage(arguments, benchmark)
