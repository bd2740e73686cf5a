"""Builds the pipeline and its stores from the settings."""

from collections.abc import Callable
from typing import Any

from cachetools import Cache

from sidecar.advice.traffic import words_in_log
from sidecar.cluster.client import Control, own_authorization
from sidecar.config.settings import Settings
from sidecar.eviction import Store, make_store
from sidecar.freshness.poller import Poller
from sidecar.pipeline import analyses, snapshots
from sidecar.pipeline.assembly import Assembly
from sidecar.pipeline.background import Background
from sidecar.pipeline.composing import Composer
from sidecar.pipeline.engine import Engine
from sidecar.pipeline.finding import Finder
from sidecar.pipeline.job import Jobs
from sidecar.pipeline.ledger import Ledger
from sidecar.pipeline.multi import MultiSearches
from sidecar.pipeline.parsed import ParsedRequests
from sidecar.pipeline.pipeline import Pipeline
from sidecar.pipeline.prefetching import Prefetcher
from sidecar.pipeline.results import PARSED_SHARE, Results
from sidecar.pipeline.showing import Showings
from sidecar.pipeline.stocking import Stock
from sidecar.pipeline.tiering import Tiers
from sidecar.pipeline.warming import Warmer, frequent_queries
from sidecar.snippets import shelf
from sidecar.telemetry.metrics import Metrics
from sidecar.tier.keeping import Keeper

# The share of `snippets.memory` that holds the analysis of words. Supersnippets need the documents' words too.
_WORDS_SHARE = {False: 0.12, True: 0.3}
_WISHES_SHARE, _DIRECTORIES_SHARE = 0.08, 0.05


class Wiring:
    def __init__(
        self,
        settings: Settings,
        engine: Engine,
        poller: Poller,
        polls_anonymously: bool,
        tier_home: tuple[Engine, Control] | None,
        metrics: Metrics,
        clock: Callable[[], float],
    ) -> None:
        policy = settings.results.policy
        self.ledger = Ledger(metrics, clock)
        self.background = Background(engine, settings.background.share, metrics, clock)
        self.results = Results(settings, poller, polls_anonymously, self.ledger, clock)
        parsed = ParsedRequests(int(settings.results.memory * PARSED_SHARE), settings.limits.parsed_body)
        for_words = int(settings.snippets.memory * _WORDS_SHARE[settings.snippets.supersnippets])
        words = analyses.Analyses(make_store(policy, for_words, analyses.size_of), self.background, clock)
        pieces = make_store(policy, settings.snippets.memory - for_words, shelf.size_of)
        showings = Showings(pieces, words, self.ledger, settings.snippets.sentences, metrics)
        self.jobs = Jobs(clock)
        for_wishes = int(settings.composition.memory * _WISHES_SHARE)
        for_directories = int(settings.composition.memory * _DIRECTORIES_SHARE)
        lists = make_store(
            policy,
            settings.composition.memory - for_wishes - for_directories,
            snapshots.size_of,
            is_dead=snapshots.is_dead,
        )
        stock = Stock(
            lists,
            for_wishes,
            for_directories,
            self.background,
            self.ledger,
            self.results.worth.note_list_length,
            metrics,
        )
        warmer = None
        if log := settings.composition.warm_from:
            warmer = Warmer(
                frequent_queries(words_in_log(log)), settings.composition.warm_strategy, stock, words, self.background
            )
        assembly = Assembly(Composer(stock, words, warmer, metrics), showings, self.ledger)
        kept = self.results.store
        self.prefetcher = Prefetcher(
            settings.prefetch, lambda: kept.currsize / (kept.maxsize or 1), self.ledger, metrics
        )
        finder = Finder(self.jobs, assembly, self.prefetcher, self.results, engine, self.background)
        multi = MultiSearches(self.results, self.jobs, assembly, engine, self.background)
        self.tiers = None
        if tier_home is not None:
            own = (("Authorization", value),) if (value := own_authorization(settings.credentials)) else ()
            keeper = Keeper(settings, tier_home[1], metrics)
            self.tiers = Tiers(settings.tier, keeper, tier_home[0], engine, own, polls_anonymously, self.ledger)
        self.pipeline = Pipeline(parsed, self.results, finder, self.prefetcher, multi, self.background, self.tiers)
        self.stores: dict[str, Cache[Any, Any]] = {
            "results": self.results.store,
            "parsed": parsed.store,
            "snippets": pieces,
            "lists": lists,
            "demand": stock.wishes,
            "words": words.store,
        }
        for name, store in self.stores.items():
            _report(metrics, name, store)


def _report(metrics: Metrics, name: str, store: Cache[Any, Any]) -> None:
    overhead = store.overhead if isinstance(store, Store) else 0
    metrics.store_bytes.labels(name).set_function(lambda: store.currsize + overhead)
    metrics.store_limit.labels(name).set(store.maxsize + overhead)
    metrics.store_entries.labels(name).set_function(lambda: len(store))
    if isinstance(store, Store):
        metrics.evictions.follow((name, "evicted"), lambda: store.evictions)
        metrics.evictions.follow((name, "refused"), lambda: store.refusals)
