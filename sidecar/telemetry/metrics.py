"""Every metric. The few labels that a client can influence have a bound."""

from importlib.metadata import version

from prometheus_client import CollectorRegistry, Gauge, ProcessCollector

from sidecar.query.bypass import Reason
from sidecar.query.cache_status import Served
from sidecar.telemetry.instruments import Counter, Histogram

VERSION = version("search-sidecar")


class Metrics:
    def __init__(self) -> None:
        self.registry = CollectorRegistry()
        self._rows: list[str] = []
        ProcessCollector(namespace="sidecar", registry=self.registry)
        self.searches = self._counter(
            "searches_total", "Searches, by what `Cache-Status` said. Each `_msearch` item counts.", "outcome", "detail"
        )
        self.in_flight = self._gauge("searches_in_flight", "Searches that have arrived and are not yet answered.")
        self.bypasses = self._counter("bypasses_total", "Searches that went to the engine untouched.", "reason")
        self.search_seconds = self._histogram(
            "search_duration_seconds",
            "From a search's arrival until its answer is ready, or has been streamed.",
            "outcome",
        )
        self.index_searches = self._counter(
            "index_searches_total",
            "The understood searches of the first 50 indices, or lists of them. All others are `_other`.",
            "index",
            "outcome",
        )
        self.index_errors = self._counter("index_search_errors_total", "Those that got a 4xx or a 5xx.", "index")
        self.index_seconds = self._counter("index_search_seconds_total", "The time that those took.", "index")
        self.engine_responses = self._counter(
            "engine_responses_total",
            "The engine's answers that clients got, by status: to a `search`, a `write` or an `other` request.",
            "kind",
            "status",
        )
        self.upstream_requests = self._counter(
            "upstream_requests_total",
            "Requests to the engine, polls aside: `search`, `background`, `write` or `other`.",
            "kind",
        )
        self.upstream_seconds = self._histogram(
            "upstream_duration_seconds", "The engine's time over a search that somebody waits for."
        )
        self.upstream_errors = self._counter(
            "upstream_errors_total",
            "Requests to the engine for which the sidecar gave its own 429, 502 or 504.",
            "status",
        )
        self.nodes_down = self._gauge("upstream_nodes_down", "Nodes that fail their health check.")
        self.redis_up = self._gauge("redis_up", "1 while results are shared through Redis.")
        self.config_is_bad = self._gauge("config_is_bad", "1 if the last reload was refused.")
        self.restart_pending = self._gauge("config_restart_pending", "1 if a reloaded setting waits for a restart.")
        self._gauge("build_info", "Always 1.", "version").labels(VERSION).set(1)
        self.splitting_headers = self._gauge(
            "splitting_header", "1 for each of up to ten headers whose many values split the cache.", "header"
        )
        self.polls = self._counter("polls_total", "Readings of change tokens: `ok` or `failed`.", "result")
        self.watched = self._gauge("watched_targets", "Index expressions that are being polled.")
        self.unreadable = self._gauge(
            "unreadable_targets", "Index expressions whose change token cannot be read: they get no hits."
        )
        self.verifications = self._counter(
            "verifications_total",
            "The sidecar's answers that were compared with the engine's: `agreed`, `inconclusive` or `mismatch`.",
            "result",
        )
        self.shadow_searches = self._counter(
            "shadow_searches_total", "In shadow mode, how searches would have been served.", "outcome", "detail"
        )
        self.purges = self._counter("purges_total", "Purges, from the admin port or by a request that passed through.")
        self.faults = self._counter("faults_total", "Faults in the sidecar. The engine answered instead.", "technique")
        self.query_log_dropped = self._counter(
            "query_log_dropped_total", "Searches that the query log had to leave out."
        )
        self.saved = self._counter(
            "engine_saved_seconds_total",
            "Engine time that a technique's searches would have taken. The saving is this less what it spent.",
            "technique",
        )
        self.spent = self._counter(
            "engine_spent_seconds_total", "Engine time that a technique spent, background work included.", "technique"
        )
        self.direct_seconds = self._counter(
            "engine_direct_seconds_total",
            "Engine time that the understood searches would have taken without the sidecar, by its control searches.",
        )
        self.direct_variance = self._counter(
            "engine_direct_variance_total",
            "The variance of that estimate, in square seconds, from the spread of the control searches.",
        )
        self.engine_seconds = self._counter(
            "engine_actual_seconds_total",
            "Engine time that the sidecar used, with all polls, checks and background work.",
        )
        self.poll_seconds = self._counter("engine_poll_seconds_total", "The part of that which polls took.")
        self.engine_search_seconds = self._histogram(
            "engine_search_duration_seconds",
            "The engine's own latency. A control search also counts for the local answers before it.",
        )
        self.backed_off = self._gauge("backed_off", "How many pauses of a technique are in force.", "technique")
        self.relayed_for_overload = self._counter(
            "overload_relays_total", "Searches that went to the engine because the sidecar's own core was full."
        )
        self.background_seconds = self._counter("background_seconds_total", "Engine time taken by background work.")
        self.background_tasks = self._gauge("background_tasks", "Background work that is running or waiting.")
        self.hits_shown = self._counter(
            "hits_shown_total",
            "Hits of assembled pages: from the `store`, the `highlighter`, a `supersnippet` or the `engine`.",
            "source",
        )
        self.highlighted_pages = self._counter(
            "highlighted_pages_total",
            "Pages highlighted here: by the `sidecar` alone, or by `both` it and the engine.",
            "by",
        )
        self.lists_fetched = self._counter("lists_fetched_total", "Term lists: `complete` or `truncated`.", "kind")
        self.catch_ups = self._counter(
            "catch_ups_total",
            "How often a caller's lists were `followed`, `renewed`, `overtaken` by a change on the way, or `dropped`.",
            "result",
        )
        self.kernels_ready = self._gauge("kernels_ready", "How many workers have compiled their ranking kernels.")
        self.composition_seconds = self._histogram(
            "composition_duration_seconds", "Making one ranking from term lists."
        )
        self.page_turns = self._gauge(
            "page_turn_probability", "As last estimated, from page `1`, `2` or `later`.", "page"
        )
        self.prefetch_depth = self._counter(
            "prefetch_depth_total", "Misses, by the number of pages that was chosen.", "pages"
        )
        self.prefetched = self._counter(
            "prefetched_pages_total", "Pages `fetched` ahead, then `used`, or dropped as `wasted`.", "fate"
        )
        self.tier_documents = self._gauge("tier_documents", "Documents in the live tiers.")
        self.tier_age = self._gauge("tier_age_seconds", "The age of the oldest live tier.")
        self.tier_builds = self._counter("tier_builds_total", "Scheduled builds: `ok` or `failed`.", "result")
        self.store_bytes = self._gauge(
            "store_bytes", "What a store holds: in memory, or in `state_dir` for `disk`.", "store"
        )
        self.store_limit = self._gauge("store_limit_bytes", "A store's budget.", "store")
        self.store_entries = self._gauge("store_entries", "Entries in a store, outdated ones included.", "store")
        self.evictions = self._counter(
            "store_drops_total", "Entries `evicted` from a full store, or `refused` by it.", "store", "how"
        )
        # So that a first failure is a rise from zero, which an alert can see.
        for counter, values in (
            (self.upstream_errors, ("429", "502", "504")),
            (self.polls, ("ok", "failed")),
            (self.prefetched, ("fetched", "used", "wasted")),
            (self.tier_builds, ("ok", "failed")),
            (self.bypasses, Reason),
        ):
            for value in values:
                counter.labels(value)
        for status in ("200", "400", "401", "403", "404", "429", "500", "503"):
            self.engine_responses.labels("search", status)
        self.engine_search_seconds.labels()
        for outcome in ("hit", "miss", "stale", "partial", "bypass"):
            self.search_seconds.labels(outcome)

    def count_search(self, served: Served, items: tuple[Served, ...], seconds: float, times: int = 1) -> None:
        """`items` are those of an `_msearch`."""
        self.search_seconds.labels(served.outcome).observe(seconds, times)
        for each in items or (served,):
            self.searches.labels(each.outcome, each.detail).value += times
            if each.outcome == "bypass":
                self.bypasses.labels(each.detail).inc(times)

    def reference_table(self) -> str:
        return "\n".join(["| metric | type | labels | meaning |", "| --- | --- | --- | --- |", *self._rows]) + "\n"

    def _counter(self, name: str, meaning: str, *labels: str) -> Counter:
        self.registry.register(counter := Counter(self._declare(name, "counter", meaning, labels), meaning, labels))
        return counter

    def _histogram(self, name: str, meaning: str, *labels: str) -> Histogram:
        histogram = Histogram(self._declare(name, "histogram", meaning, labels), meaning, labels)
        self.registry.register(histogram)
        return histogram

    def _gauge(self, name: str, meaning: str, *labels: str) -> Gauge:
        return Gauge(self._declare(name, "gauge", meaning, labels), meaning, labels, registry=self.registry)

    def _declare(self, name: str, kind: str, meaning: str, labels: tuple[str, ...]) -> str:
        self._rows.append(f"| `sidecar_{name}` | {kind} | {', '.join(labels)} | {meaning} |")
        return f"sidecar_{name}"
