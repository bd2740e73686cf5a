"""Builds the pipeline and its stores from the settings."""

import glob
import random
from collections.abc import Callable, Coroutine
from typing import Any

from cachetools import Cache

from sidecar.cluster.client import Control
from sidecar.config.settings import Settings
from sidecar.eviction import Store, make_store
from sidecar.freshness.poller import Poller
from sidecar.pipeline import analyses
from sidecar.pipeline.assembly import Assembly
from sidecar.pipeline.background import Background
from sidecar.pipeline.checks.shadowing import Shadow
from sidecar.pipeline.checks.verifying import Verifier
from sidecar.pipeline.chores import Chores
from sidecar.pipeline.engine import Engine
from sidecar.pipeline.finding import Finder
from sidecar.pipeline.hits.showing import Showings
from sidecar.pipeline.job import Jobs
from sidecar.pipeline.ledger import Ledger
from sidecar.pipeline.multi import MultiSearches
from sidecar.pipeline.parsed import ParsedRequests
from sidecar.pipeline.pipeline import Pipeline
from sidecar.pipeline.prefetching import Prefetcher
from sidecar.pipeline.ranking import snapshots
from sidecar.pipeline.ranking.composing import Composer
from sidecar.pipeline.ranking.stocking import Stock
from sidecar.pipeline.ranking.tiering import Tiers
from sidecar.pipeline.ranking.warming import Warmer, frequent_queries
from sidecar.pipeline.stored.results import PARSED_SHARE, Results
from sidecar.pipeline.stored.sharing import Sharing
from sidecar.search.routes import Effect
from sidecar.snippets import shelf
from sidecar.telemetry.metrics import Metrics
from sidecar.telemetry.status import Details, TargetState
from sidecar.tier.keeping import Keeper

# The share of `snippets.memory` that holds the analysis of words. Supersnippets need the documents' words too.
_WORDS_SHARE = {False: 0.12, True: 0.3}
_WISHES_SHARE, _DIRECTORIES_SHARE = 0.08, 0.1
_DETAILED = 100


class Wiring:
    def __init__(
        self,
        settings: Settings,
        engine: Engine,
        poller: Poller,
        tier_home: tuple[Engine, Control] | None,
        secret: bytes,
        metrics: Metrics,
        clock: Callable[[], float],
    ) -> None:
        self.engine, self._poller, self._metrics, self._clock = engine, poller, metrics, clock
        self.ledger = ledger = Ledger(metrics, clock)
        self.background = background = Background(engine, settings.background.share, metrics, clock)
        self.chores = chores = Chores(metrics.faults.labels("results").inc, clock)
        self.results = results = Results(settings, poller, ledger, chores, clock)
        self.parsed = ParsedRequests(int(settings.results.memory * PARSED_SHARE), settings.limits.parsed_body)
        self.showings = self._make_showings(settings, clock)
        self.composer, self.jobs = self._make_composer(settings), Jobs(chores, clock)
        assembly = Assembly(self.composer, self.showings, ledger)
        jobs, kept = self.jobs, results.store
        self._prefetcher = Prefetcher(settings.prefetch, lambda: kept.currsize / (kept.maxsize or 1), ledger, metrics)
        self.tiers = Tiers(Keeper(settings, tier_home[1], metrics), tier_home[0], engine, ledger) if tier_home else None
        url = settings.redis.url
        self.sharing = Sharing(settings.redis, url.get_secret_value(), secret, poller, metrics, clock) if url else None
        finder = Finder(jobs, assembly, self._prefetcher, results, engine, background)
        multi = MultiSearches(results, jobs, assembly, engine, background)
        self._verifier = Verifier(settings, poller, background, self._switch_off, metrics, random.random)
        self.shadow = Shadow(results, jobs, assembly, engine, background, self._verifier, ledger)
        self.pipeline = Pipeline(
            self.parsed,
            results,
            finder,
            self._prefetcher,
            multi,
            background,
            chores,
            self.tiers,
            self.sharing,
            self._verifier,
            self.shadow,
        )
        self.stores: dict[str, Cache[Any, Any]] = {
            "results": kept,
            "parsed": self.parsed.store,
            "snippets": self.pieces,
            "words": self.analyses.store,
            "lists": self.stock.store,
            "demand": self.stock.wishes,
        }
        for name, store in self.stores.items():
            _report(metrics, name, store)
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self._settings = self._verifier.settings = settings
        self._switched_off: dict[tuple[str, str], None] = {}
        self.shadow.is_on = settings.mode == "shadow"
        self.results.lookups.configure(settings)
        self.background.share, self._prefetcher.settings = settings.background.share, settings.prefetch
        self.showings.sentences, self.parsed.max_body = settings.snippets.sentences, settings.limits.parsed_body
        self.stock.filler.stake = settings.composition.stake
        self.stock.filler.directories.may_run_scripts = settings.composition.scripts
        self.parsed.store.clear()
        if self.tiers:
            self.tiers.keeper.settings = settings

    def standing_work(self) -> list[Coroutine[Any, Any, None]]:
        return [part.run() for part in (self.tiers.keeper if self.tiers else None, self.sharing) if part]

    def note_write(self, effect: Effect) -> None:
        self._poller.signals.note(effect)
        if self.sharing:
            self.sharing.announce(effect)

    def details(self) -> Details:
        now, watches = self._clock(), sorted(self._poller.watches(), key=lambda watch: -watch.used_at)[:_DETAILED]
        targets = [
            TargetState(
                w.target.expression, self._poller.state_of(w), now - w.changed_at if w.token else 0, w.rules.max_stale
            )
            for w in watches
        ]
        off = [(technique, f"switched off on {index} after a mismatch") for index, technique in self._switched_off]
        off += [
            (a.technique, f"{a.plan} backed off on {a.target}: {a.reason}") for a in self.ledger.paused()[:_DETAILED]
        ]
        tiers = self.tiers.keeper.live.items() if self.tiers else ()
        return Details(
            self._settings.mode,
            targets,
            off,
            [(name, each.label.documents, each.label.built_at) for name, each in tiers],
        )

    def _switch_off(self, index: str, technique: str) -> None:
        self._settings, self._switched_off[index, technique] = self._settings.without(index, technique), None
        self._poller.configure(self._settings)
        self._poller.purge(glob.escape(index))
        if self.sharing:
            self.sharing.announce(Effect.UNSEEN)

    def _make_showings(self, settings: Settings, clock: Callable[[], float]) -> Showings:
        policy, snippets = settings.results.policy, settings.snippets
        for_words = int(snippets.memory * _WORDS_SHARE[snippets.supersnippets])
        self.analyses = analyses.Analyses(make_store(policy, for_words, analyses.size_of), self.background, clock)
        self.pieces: Store[bytes, shelf.Piece] = make_store(policy, snippets.memory - for_words, shelf.size_of)
        return Showings(self.pieces, self.analyses, self.ledger, snippets.sentences, self._metrics)

    def _make_composer(self, settings: Settings) -> Composer:
        composition, note_length = settings.composition, self.results.worth.note_list_length
        for_wishes, for_directories = (int(composition.memory * share) for share in (_WISHES_SHARE, _DIRECTORIES_SHARE))
        for_lists = composition.memory - for_wishes - for_directories
        lists = make_store(settings.results.policy, for_lists, snapshots.size_of, is_dead=snapshots.is_dead)
        self.stock = Stock(lists, for_wishes, for_directories, self.background, self.ledger, note_length)
        warmer = None
        if composition.warm_from:
            queries = frequent_queries(composition.warm_from)
            warmer = Warmer(queries, composition.warm_strategy, self.stock, self.analyses, self.background)
        return Composer(self.stock, self.analyses, warmer, self._metrics)


def _report(metrics: Metrics, name: str, store: Cache[Any, Any]) -> None:
    overhead = store.overhead if isinstance(store, Store) else 0
    metrics.store_bytes.labels(name).set_function(lambda: store.currsize + overhead)
    metrics.store_limit.labels(name).set(store.maxsize + overhead)
    metrics.store_entries.labels(name).set_function(lambda: len(store))
    if isinstance(store, Store):
        metrics.evictions.follow((name, "evicted"), lambda: store.evictions)
        metrics.evictions.follow((name, "refused"), lambda: store.refusals)
