"""One scene for each technique."""

import json
from itertools import combinations, islice, permutations

from sidecar.config.settings import Settings
from sidecar.demo.stage import INDEX, Stage, console, search_for
from sidecar.query.strict_json import encode
from sidecar.tier.building import build_tier

_WORDS = """coffee cocoa sugar rice cotton timber copper gold oil gas fishing tourism floods drought desert glaciers
monarchy parliament colony war""".split()
_POPULAR = "volcanic islands"
_FEWEST_USERS = 40


def results(stage: Stage) -> None:
    for words in islice(combinations(_WORDS, 3), 500):  # A cold JVM would flatter the sidecar.
        stage.send(stage.proxy, search_for(" ".join(words)))
    stage.scene("The result cache: a repeat needs no request.")
    for _ in range(2):
        stage.show(_POPULAR, search_for(_POPULAR, highlights=True))


def eviction(stage: Stage) -> None:
    for _ in range(20):
        stage.send(stage.proxy, search_for(_POPULAR, highlights=True))
    stage.scene("Feature-based eviction: it outlasts one-off searches that are twice the size of this cache.")
    for number in range(150):
        stage.send(stage.proxy, {"query": {"match_phrase": {"body": "of the"}}, "from": number})
    stage.show(_POPULAR, search_for(_POPULAR, highlights=True))


def composition(stage: Stage) -> None:
    stage.scene("Composition: searches never seen before, from term lists. A missing list is fetched in their place.")
    stage.wait_until_composing(_WORDS)
    for word in _WORDS:
        stage.send(stage.proxy, search_for(word))
    stage.wait_for("background_tasks", lambda tasks: not tasks)
    for words in ("gold cocoa", "tourism glaciers desert", "copper and vanilla"):
        stage.show(words, search_for(words))


def prefetch(stage: Stage) -> None:
    stage.scene("Prefetch: after some users have turned pages, the next page comes with the first.")
    # The depth follows measured costs, which take longer to learn on a busy machine.
    for users, words in enumerate(permutations(_WORDS, 2), 1):
        served = [stage.send(stage.proxy, _fuzzy_page(" ".join(words), page)).served for page in (1, 2, 3)]
        if users >= _FEWEST_USERS and all(each.endswith("prefetched") for each in served[1:]):
            break
    for page in (1, 2):
        stage.show(f"coral reefs, page {page}", _fuzzy_page("coral reefs", page))


def _fuzzy_page(words: str, page: int) -> dict[str, object]:
    """A fuzzy search, which is dear to rank, so that later pages are clearly worth fetching with it."""
    return search_for(words, page) | {"query": {"match": {"body": {"query": words, "fuzziness": 2}}}}


def highlights(stage: Stage) -> None:
    stage.scene("Highlights: the engine's own fragments, computed here from the stored documents.")
    stage.wait_until_composing(_WORDS, highlights=True)
    for words in ("coffee rice", "desert floods drought"):
        shown = stage.show(words, search_for(words, highlights=True))
    console.print(f"  {json.loads(shown.reply.body)['hits']['hits'][0]['highlight']['body'][0][:100]}")


def snippets(stage: Stage) -> None:
    for _ in range(15):  # The first answers after a write are on probation.
        stage.send(stage.proxy, {"title": "Lemuria", "body": "No land."}, "_doc/lemuria?refresh=true")
        stage.send(stage.proxy, search_for(_POPULAR, highlights=True))
    stage.scene("A write shows at once, and the other documents outlive it.")
    document = {
        "title": "Atlantis: Geography",
        "body": "Volcanic islands, volcanic islands, and more volcanic islands.",
    }
    stage.send(stage.proxy, document, "_doc/atlantis?refresh=true")
    best = json.loads(stage.show(_POPULAR, search_for(_POPULAR, highlights=True)).reply.body)["hits"]["hits"][0]
    console.print(f'  The first hit is now "{best["_source"]["title"]}".')
    stage.agreed &= best["_id"] == "atlantis"


def tier(stage: Stage) -> None:
    stage.scene("The static tier: a tenth of the documents answers while the main index refuses searches.")
    counts = {encode(search_for(words)["query"]): 3 for words in (_POPULAR, *_WORDS)}
    settings = Settings.model_validate({"upstream": {"urls": [stage.engine_url]}, "tier": {"throttle": 1}})
    build_tier(settings, INDEX, counts, lambda *_: None)
    stage.wait_for("tier_documents", bool)
    direct = stage.send(stage.engine, search_for("coffee"))
    stage.send(stage.proxy, {"blocks.read": True}, "_settings", "PUT")
    stage.show("coffee", search_for("coffee"), direct)
    stage.send(stage.proxy, {"blocks.read": False}, "_settings", "PUT")


ALL = (results, eviction, composition, highlights, prefetch, snippets, tier)
