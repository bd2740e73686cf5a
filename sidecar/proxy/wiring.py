"""Builds the pipeline and its stores from the settings."""

import glob
import logging
import random
from collections.abc import Callable, Coroutine
from typing import Any, Protocol

from sidecar.cluster import word_terms
from sidecar.cluster.background import Background, LoadedEngine
from sidecar.cluster.client import Control
from sidecar.cluster.engine import Engine
from sidecar.cluster.readings import Readings
from sidecar.cluster.size_guard import SizeGuard
from sidecar.cluster.views import Views
from sidecar.cluster.word_terms import WordTerms
from sidecar.compiler import Compiler
from sidecar.config.in_force import Reloaded
from sidecar.config.settings import Settings
from sidecar.controls.controls import Controls
from sidecar.controls.payoff import Payoffs
from sidecar.controls.shadow import Shadow
from sidecar.controls.verification import Verifier
from sidecar.eviction import Store, make_store
from sidecar.execute import loading
from sidecar.execute.calendar import BucketStore
from sidecar.execute.hits import store as snippet_store
from sidecar.execute.term_sets import TermSets
from sidecar.freshness.poller import Poller
from sidecar.freshness.rights import RightsChecks
from sidecar.index.copies import Copies
from sidecar.index.held import HeldIndices
from sidecar.index.inverted.follower import InvertedFollower
from sidecar.index.inverted.loader import InvertedLoader
from sidecar.index.lists.fetcher import ListFetcher
from sidecar.index.lists.held_lists import ListCache
from sidecar.index.lists.scheduling import Scheduler
from sidecar.index.lists.upkeep import ListUpkeep
from sidecar.index.manifest import Manifests
from sidecar.index.parts.column_loader import ColumnLoader
from sidecar.index.parts.document_loader import DocumentLoader
from sidecar.index.parts.parts import Parts
from sidecar.index.parts.stored_fields_reader import StoredFieldsReader
from sidecar.index.refresh.next_searcher import NextSearcher
from sidecar.index.refresh.refresher import Refresher
from sidecar.index.shard_reader import ShardReader
from sidecar.index.updates import Migration, Updates
from sidecar.pipeline.answer_memory import AnswerMemory
from sidecar.pipeline.assembly import Assembler
from sidecar.pipeline.leases import Leases
from sidecar.pipeline.multi import MultiSearches
from sidecar.pipeline.pipeline import Pipeline
from sidecar.pipeline.rank.binder import Binder
from sidecar.pipeline.rank.composer import Composer
from sidecar.pipeline.rank.members import Members
from sidecar.pipeline.rank.remainder import Remainders
from sidecar.pipeline.rank.supplier import Supplier
from sidecar.pipeline.rank.warming import Warmer, frequent_queries
from sidecar.pipeline.show.hit_fetcher import HitFetcher
from sidecar.pipeline.show.hit_renderer import HitRenderer
from sidecar.pipeline.show.ranking_fetcher import RankingFetcher
from sidecar.pipeline.show.stored_hits import HitStores
from sidecar.pipeline.show.viewer import Viewer
from sidecar.pipeline.terms_lookups import TermsLookups
from sidecar.prefetch.prefetcher import Prefetcher
from sidecar.query.parse import Parser
from sidecar.query.routes import Effect
from sidecar.results.between_workers import BetweenWorkers
from sidecar.results.cache import PARSED_SHARE, ResultCache
from sidecar.results.flights import Flights
from sidecar.results.sharing import Sharing
from sidecar.shared_store.loose import LooseEntries
from sidecar.shared_store.store import SharedStore
from sidecar.state.entries import Stores
from sidecar.state.folder_1 import SavedLists
from sidecar.state.store_1 import EarlierStore
from sidecar.telemetry.index_figures import IndexFigures
from sidecar.telemetry.metrics import Metrics
from sidecar.telemetry.status import Details, TargetState
from sidecar.telemetry.template_tally import TemplateTally, merged
from sidecar.tier.keeping import Keeper
from sidecar.tier.serving import Tiers

log = logging.getLogger(__name__)

# The share of `snippets.memory` that holds the analysis of words. Supersnippets need the documents' words too.
_WORDS_SHARE = 0.16
_WORDS_SHARE_WITH_SUPERSNIPPETS = 0.3
# The share of `composition.memory` that counts term sets.
_TERM_SETS_SHARE = 0.02
_DETAILED = 100


class _Budgeted(Protocol):
    @property
    def currsize(self) -> float: ...

    @property
    def maxsize(self) -> float: ...

    def __len__(self) -> int: ...

    def clear(self) -> None: ...


class Wiring:
    def __init__(
        self,
        settings: Settings,
        engine: LoadedEngine,
        memory: AnswerMemory,
        control: Control,
        poller: Poller,
        store: SharedStore | None,
        tier_home: tuple[Engine, Control] | None,
        secret: bytes,
        metrics: Metrics,
        clock: Callable[[], float],
    ) -> None:
        self.engine, self._poller, self._metrics, self._clock = engine, poller, metrics, clock
        self._store, self._loose = store, LooseEntries(store, self._purged_at) if store else None
        if store is not None:
            poller.after_a_purge = store.purge
            self._report_shared(store)
        self._payoffs = payoffs = Payoffs(metrics, clock)
        self.background = background = Background(engine, settings.background.share, metrics, clock)
        self._guard = SizeGuard(engine, clock)
        self.parser = Parser(int(settings.results.memory * PARSED_SHARE), settings.limits.parsed_body)
        self._rights = RightsChecks(Views(engine, self._guard, control), clock)
        self.results = results = ResultCache(settings, poller, self._rights, payoffs, clock)
        self._stopped = results.lookups.stopped
        self._prefetcher = Prefetcher(
            settings.prefetch, lambda: results.store.currsize / (results.store.maxsize or 1), self._guard, payoffs
        )
        self._wire_snippets(settings)
        self._wire_index(settings, control)
        self._wire_composition(settings)
        self._verifier = verifier = Verifier(
            settings, poller, background, self._guard, self._stopped, self._purge_index, metrics, random.random
        )
        self.controls = controls = Controls(payoffs, verifier, engine, background)
        self._leases = Leases(results.lookups, controls, payoffs, store.workers if store else 1)
        self.assembler = assembler = Assembler(
            results.lookups,
            self.composer,
            self._supplier,
            Remainders(poller),
            self.renderer,
            self._loader,
            self._inverted,
            self._leases,
        )
        self._terms_lookups = TermsLookups(poller, engine, clock)
        self.shadow = Shadow(results.take_in, controls, assembler.answer, verifier, engine, background, metrics)
        self.tiers = (
            Tiers(Keeper(settings, tier_home[1], metrics), tier_home[0], engine, Readings(control).resolve, payoffs)
            if tier_home
            else None
        )
        url, flights = settings.redis.url, Flights()
        self.sharing = Sharing(settings.redis, url.get_secret_value(), secret, poller, metrics, clock) if url else None
        self._between_workers = BetweenWorkers(self._loose, clock) if self._loose and settings.workers > 1 else None
        self.pipeline = Pipeline(
            parser=self.parser,
            terms_lookups=self._terms_lookups,
            lookups=results.lookups,
            results=results,
            flights=flights,
            sharing=[each for each in (self._between_workers, self.sharing) if each],
            tiers=self.tiers,
            leases=self._leases,
            assembler=assembler,
            prefetcher=self._prefetcher,
            multi=MultiSearches(results.lookups, results, flights, engine, memory),
            controls=controls,
            verifier=verifier,
            shadow=self.shadow,
            engine=engine,
            background=background,
            tally=TemplateTally(clock),
            by_index=IndexFigures(metrics),
            metrics=metrics,
        )
        self.saved = Stores(
            results.store, self._hits.store, self._words.store, self._lists.store, self._upkeep, self._saved_lists
        )
        self._stores: dict[str, _Budgeted] = {
            "results": results.store,
            "rankings": results.rankings.store,
            "parsed": self.parser,
            "snippets": self._hits.store,
            "words": self._words.store,
            "lists": self._lists.store,
            "demand": self._term_sets.counts,
        }
        for name, own in self._stores.items():
            self._report(name, own)
        self._report_documents()
        metrics.store_bytes.labels("answers").set_function(lambda: memory.used)
        metrics.store_limit.labels("answers").set_function(lambda: memory.limit)
        metrics.kernels_ready.set_function(lambda: self.kernels.result is not None)
        self.configure(settings)

    def configure(self, settings: Settings) -> None:
        self._settings = self._verifier.settings = settings
        self._stopped.clear()
        self._leases.clear()
        self.shadow.is_on = settings.mode == "shadow"
        self.results.lookups.configure(settings)
        self.controls.configure(settings)
        self._terms_lookups.configure(settings)
        self._payoffs.may_pause = settings.background.payback > 0
        self.background.share, self._prefetcher.settings = settings.background.share, settings.prefetch
        self._hits.sentences, self.parser.max_body = settings.snippets.sentences, settings.limits.parsed_body
        self._shards.may_run_scripts = self._guard.may_run_scripts = settings.composition.scripts
        self.parser.clear()
        if self.tiers:
            self.tiers.keeper.settings = settings
        if settings.composition.enabled or any(own.composition.enabled for own in settings.indices.values()):
            self.kernels.start()

    @property
    def is_compiling(self) -> bool:
        return self.kernels.is_running or self._viewer.compiler.is_running

    def standing_work(self) -> list[Coroutine[Any, Any, None]]:
        optional = (self.tiers.keeper if self.tiers else None, self.sharing, self._between_workers)
        return [
            self._rights.run(),
            self._indices.keep_sweeping(),
            self._upkeep.keep_reading_statistics(),
            *([self._refresher.keep_adopting()] if self._store else []),
            *([self._loose.keep_a_group()] if self._loose else []),
            *(part.run() for part in optional if part),
        ]

    def note_write(self, effect: Effect) -> None:
        self._poller.signals.note(effect)
        self._poller.heed_unseen_writes(self._clock())
        if self.sharing:
            self.sharing.announce(effect)

    def clear(self) -> None:
        self._leases.clear()
        for held in self._indices:
            self._indices.end(held)
        for store in (*self._stores.values(), self._terms_lookups.store):
            store.clear()
        self._viewer.vocabularies.clear()
        self._words.lexicons.clear()

    def drop_purged(self) -> None:
        """What a purge of some indices has disowned, and would stay in memory until its next search."""
        self._indices.end_outlived()
        self.results.rankings.store.clear()
        self._viewer.vocabularies.clear()
        self._words.lexicons.clear()

    def details(self, splitting_headers: list[str], reloaded: Reloaded) -> Details:
        now, watches = self._clock(), sorted(self._poller.watches(), key=lambda watch: -watch.used_at)[:_DETAILED]
        targets = [
            TargetState(
                w.target.expression, self._poller.state_of(w), now - w.changed_at if w.token else 0, w.rules.max_stale
            )
            for w in watches
        ]
        stopped = [*self._stopped.by_target(), *((target, "composition") for target in self.controls.failed_targets())]
        off = [
            (technique, f"the engine answers a template on {target} after a mismatch")
            for target, technique in list(dict.fromkeys(stopped))[:_DETAILED]
        ]
        paused = ((p.technique, f"{p.use} backed off on {p.target}: {p.reason}") for p in self._payoffs.paused())
        off += list(dict.fromkeys(paused))[:_DETAILED]
        live = self.tiers.keeper.live.items() if self.tiers else ()
        tiers = [(name, each.label.documents, each.label.built_at) for name, each in live]
        return Details(
            self._settings.mode,
            targets,
            off,
            tiers,
            self._loader.states(),
            merged(self.pipeline.tally.rows.values()),
            splitting_headers,
            self.tiers.keeper.builds() if self.tiers else [],
            self._settings.identity.ignore_headers,
            reloaded.needs_restart,
            reloaded.warnings,
        )

    def _purged_at(self) -> float:
        self._poller.heed_unseen_writes(self._clock())
        return self._poller.purged_at

    def _purge_index(self, index: str) -> None:
        self._poller.purge(glob.escape(index))
        if self.sharing:
            self.sharing.announce(Effect.UNSEEN)

    def _wire_snippets(self, settings: Settings) -> None:
        policy, snippets = settings.results.policy, settings.snippets
        for_words = int(snippets.memory * (_WORDS_SHARE_WITH_SUPERSNIPPETS if snippets.supersnippets else _WORDS_SHARE))
        self._words = WordTerms(
            make_store(policy, for_words, word_terms.size_of), self._loose, self.background, self._clock
        )
        pieces = make_store(policy, snippets.memory - for_words, snippet_store.size_of)
        self._hits = HitStores(pieces, self._loose, self._words, snippets.sentences)
        self._viewer = Viewer(self._words, self.background)

    def _wire_index(self, settings: Settings, control: Control) -> None:
        store, background, clock = self._store, self.background, self._clock
        memory = settings.composition.memory - int(settings.composition.memory * _TERM_SETS_SHARE)
        self._lists = lists = ListCache(settings.results.policy, memory, store.uses.marks if store else None)
        self._shards = shards = ShardReader(self.engine, self._guard, control, self._poller, clock)
        self._indices = indices = HeldIndices(lists.store, self._hits.store, shards, clock)
        documents = StoredFieldsReader(self._guard, store.workers if store else 1, clock)
        follower = InvertedFollower(self._guard, shards, clock)
        parts = Parts(indices, documents, self._guard, shards, follower, background, self._payoffs)
        self._saved_lists, earlier = SavedLists(lists), EarlierStore(store, lists) if store else None
        migrations: list[Migration] = [self._saved_lists, earlier] if earlier else [self._saved_lists]
        updates = Updates(indices, parts, Manifests(store, indices, lists) if store else None, migrations)
        self._loader = DocumentLoader(indices, updates, parts, background, store, earlier, clock)
        self._inverted = InvertedLoader(indices, updates, follower, self._words.lexicons, background, clock)
        self._columns = ColumnLoader(updates, parts)
        self._fetcher = ListFetcher(shards, background, self.results.traits.note_list_length, self._metrics, clock)
        self._upkeep = ListUpkeep(indices, updates, self._fetcher, shards, background, clock)
        self._scheduler = Scheduler(self._fetcher, self._upkeep, shards, background, clock)
        next_searcher = NextSearcher(indices, lists, shards, clock)
        self._refresher = Refresher(indices, updates, next_searcher, parts, self._scheduler, background, self._metrics)

    def _wire_composition(self, settings: Settings) -> None:
        composition, background, warmer = settings.composition, self.background, None
        self.kernels = Compiler("ranking", loading.load)
        self._term_sets = TermSets(int(composition.memory * _TERM_SETS_SHARE))
        if composition.warm_from:
            queries = frequent_queries(composition.warm_from)
            warmer = Warmer(queries, composition.warm_strategy, self._lists, self._fetcher, self._words, background)
        buckets = BucketStore()
        self._supplier = Supplier(self._words, self._scheduler, self._fetcher, self._columns, buckets)
        self.composer = Composer(
            indices=self._indices,
            members=Members(self.results.lookups, background, self._clock),
            refresher=self._refresher,
            binder=Binder(self._columns, self._term_sets, buckets, self._words, warmer),
            inverted=self._inverted,
            copies=Copies(background),
            executor=self.kernels,
        )
        hit_fetcher = HitFetcher(self._guard, self._poller)
        rankings = RankingFetcher(self._prefetcher, self.results.rankings)
        self.renderer = HitRenderer(self._hits, self._loader, hit_fetcher, rankings, self._viewer, self._metrics)

    def _report_shared(self, store: SharedStore) -> None:
        """Each worker reports its share, since their metrics are added up."""
        metrics, name = self._metrics, "disk" if store.place.is_on_disk else "shared"
        metrics.store_bytes.labels(name).set_function(lambda: store.used / store.workers)
        metrics.store_limit.labels(name).set(store.place.size / store.workers)
        metrics.evictions.follow((name, "evicted"), lambda: store.writer.evictions)
        metrics.faults.follow(("store",), lambda: store.failures)

    def _report_documents(self) -> None:
        """Their budget is what they have taken from the snippets'."""
        self._metrics.store_entries.labels("documents").set_function(self._loader.count)
        for gauge in (self._metrics.store_bytes, self._metrics.store_limit):
            gauge.labels("documents").set_function(lambda: self._indices.documents.used)

    def _report(self, name: str, store: _Budgeted) -> None:
        metrics, overhead = self._metrics, store.overhead if isinstance(store, Store) else 0
        used, limit = metrics.store_bytes.labels(name), metrics.store_limit.labels(name)
        metrics.store_entries.labels(name).set_function(lambda: len(store))
        if isinstance(store, Store) and name in ("lists", "words"):  # Ids, columns and vocabularies have no rows.
            used.set_function(lambda: store.currsize + overhead + store.reserved)
            limit.set(store.maxsize + overhead)
        else:
            used.set_function(lambda: store.currsize + overhead)
            limit.set_function(lambda: store.maxsize + overhead)
        if isinstance(store, Store):
            metrics.evictions.follow((name, "evicted"), lambda: store.evictions)
            metrics.evictions.follow((name, "refused"), lambda: store.refusals)
