"""Builds a tier: copy, carry the statistics over, verify, swap the alias, drop the old one.

The alias moves last and at once, so a kill at any step leaves the old tier serving. The next build clears up.
"""

import logging
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from fnmatch import fnmatchcase
from typing import Any

import msgspec
from msgspec import Raw
from msgspec.structs import replace
from opensearchpy import OpenSearch, OpenSearchException, Urllib3AWSV4SignerAuth

from sidecar.cluster.credentials import aws_credentials, client_context, own_authorization
from sidecar.cluster.metadata import fields_of, filter_digest
from sidecar.cluster.text_fields import text_fields
from sidecar.config.settings import Settings
from sidecar.errors import UserError
from sidecar.freshness.tokens import Narrowing
from sidecar.query.analysis import analysis_request, read_analysis
from sidecar.query.clause_reader import scoring_of
from sidecar.query.strict_json import decode_object, encode
from sidecar.tier import guide as guides
from sidecar.tier.catalog import MARK, Catalog, Label
from sidecar.tier.documents import DocumentReader, Found
from sidecar.tier.guide import FORMAT_VERSION, Guide
from sidecar.tier.planning import Pace, Progress, TierPlan, filter_for, plan_tier, progress_in_words
from sidecar.tier.statistics import Statistics, bm25_of

_COPIED_SETTINGS = tuple(
    f"index.{name}" for name in ("analysis.", "similarity.", "mapping.", "highlight.", "query.", "max_", "knn")
)
_TIMEOUT = 150
_COPY_BATCH, _STATISTICS_BATCH = 500, 1500


def _client(settings: Settings, urls: list[str]) -> OpenSearch:
    # The client logs each failure with a trace. Here they are reported once, with their consequence.
    logging.getLogger("opensearch").setLevel(logging.ERROR)
    own, authorization = settings.credentials, own_authorization(settings.credentials)
    signer = Urllib3AWSV4SignerAuth(aws_credentials(), own.aws_region, own.aws_service) if own.aws_region else None
    return OpenSearch(
        urls,
        timeout=_TIMEOUT,
        headers={"x-opaque-id": "search-sidecar"} | ({"authorization": authorization} if authorization else {}),
        http_auth=signer,
        ssl_context=client_context(settings, as_itself=True),
        max_retries=len(urls) - 1,
    )


@contextmanager
def clusters(settings: Settings) -> Iterator[tuple[OpenSearch, OpenSearch]]:
    """The source's, and the tier's."""
    source, home = (
        _client(settings, settings.upstream.urls),
        _client(settings, settings.tier_urls),
    )
    try:
        yield source, home
    except OpenSearchException as error:
        raise UserError(f"The cluster refused, or did not answer: {str(error)[:600]}") from None
    finally:
        source.close()
        home.close()


def source_of(source: OpenSearch, target: str) -> tuple[str, dict[str, Any]]:
    """Its index, with that one's settings, mappings and aliases."""
    found: dict[str, dict[str, Any]] = source.indices.get(index=target, flat_settings=True)
    if len(found) != 1:
        raise UserError(f"A tier is for one index, and {target} names {len(found)}.")
    return found.popitem()


def filter_of(described: dict[str, Any], target: str) -> bytes:
    alias = described["aliases"].get(target, {})
    routing = frozenset(alias["search_routing"].split(",")) if "search_routing" in alias else None
    if (found := filter_for(Narrowing(encode(alias["filter"]) if "filter" in alias else b"", routing))) is None:
        raise UserError(
            f"{target} has a routing alone, or a filter on a field of the engine's own. A tier cannot serve it."
        )
    return found


def build_tier(
    settings: Settings, target: str, counts: Mapping[bytes, int], progress: Progress, *, unless_younger: float = 0
) -> Label | None:
    """None if another builder has made one within `unless_younger` seconds.

    The queries are run on the target's index itself, so each must hold the filter of the alias that it came through.
    """
    with clusters(settings) as (source, home):
        catalog = Catalog(home, target)
        index, described = source_of(source, target)
        with catalog.locked():
            catalog.clear_up()
            if (live := catalog.live()) and time.time() - live[1].built_at < unless_younger:
                return None

            def beat(step: str, done: int, total: int) -> None:
                catalog.renew_lock(progress_in_words(step, done, total))
                progress(step, done, total)

            pace, tier = Pace(settings.tier.throttle, beat), settings.tier
            plan = plan_tier(source, index, counts, tier.share, tier.method, pace)
            build = _Build(source, catalog, index, described, plan, pace)
            label = build.run(tier.method, is_public=settings.credentials.is_anonymous)
            catalog.go_live(build.name)
            catalog.clear_up()
            return label


class _Build:
    def __init__(
        self, source: OpenSearch, catalog: Catalog, index: str, described: dict[str, Any], plan: TierPlan, pace: Pace
    ) -> None:
        self._source, self._catalog, self._home, self._index = source, catalog, catalog.client, index
        self._settings, self._mappings = described["settings"], described["mappings"]
        alias = described["aliases"].get(catalog.target)
        self._sees_all = fnmatchcase(index, catalog.target) or (
            alias is not None and alias.keys().isdisjoint({"filter", "search_routing"})
        )
        self._plan, self._pace, self._reader = plan, pace, DocumentReader(source, index)
        self.name = f"{catalog.alias}-{time.time_ns() // 1000}"
        if self._mappings.get("_source"):
            raise UserError(f"{index} does not keep its documents' whole `_source`, so they cannot be copied.")
        scored = filter(None, (scoring_of(decode_object(query)) for query in plan.queries))
        searched = {name for query in scored for text in query.texts() for name, _ in text.fields}
        self._fields = {name: field for name, field in fields_of(self._mappings) if name in searched}
        texts = text_fields({n: f for n, f in self._fields.items() if f.get("type") == "text"}, self._settings)
        self._analyzers = {name: each.search_analyzer for name, each in texts.items() if each.is_plain}
        self._bm25 = {name: bm25 for name in self._analyzers if (bm25 := bm25_of(self._fields[name], self._settings))}

    def run(self, method: str, *, is_public: bool) -> Label:
        shards = self._source.indices.stats(index=self._index, metric="docs", level="shards")["indices"][self._index][
            "shards"
        ]
        label = Label(
            FORMAT_VERSION,
            self._catalog.target,
            source=self._index,
            source_uuid=self._settings["index.uuid"],
            aliases=filter_digest(None),
            sees_all=self._sees_all,
            fields=[name for name, _ in fields_of(self._mappings)],
            built_at=time.time(),
            queries=len(self._plan.queries),
            method=method,
            is_public=is_public,
            analyzers={name: self._analyzers[name] for name in self._bm25},
            last_writes={int(n): min(c["seq_no"]["local_checkpoint"] for c in copies) for n, copies in shards.items()},
        )
        self._create(label)
        label = replace(label, documents=self._copy())
        guide = self._calibrated(self._carry_statistics_over(), label)
        self._home.indices.put_mapping(
            index=self.name, body={"_meta": {MARK: msgspec.to_builtins(label, str_keys=True)}}
        )
        self._catalog.store_guide(self.name, guide)
        if (held := self._home.count(index=self.name)["count"]) != label.documents or not held:
            raise UserError(
                f"The new tier holds {held:,} documents where {label.documents:,} were copied. The old one stays."
            )
        return label

    def _create(self, label: Label) -> None:
        settings = {name: value for name, value in self._settings.items() if name.startswith(_COPIED_SETTINGS)}
        settings["index.refresh_interval"] = -1
        for number, (name, (k1, b, kind)) in enumerate(self._bm25.items()):
            self._fields[name]["similarity"] = f"sidecar_{number}"
            settings |= {
                f"index.similarity.sidecar_{number}.{key}": v
                for key, v in (("type", kind or "BM25"), ("k1", k1), ("b", b))
            }
        mappings = self._mappings | {"_meta": {MARK: msgspec.to_builtins(label, str_keys=True)}}
        self._catalog.create(self.name, settings, mappings)

    def _chosen_documents(self, step: str, size: int) -> Iterator[Found]:
        chosen = [self._plan.addresses[number] for number in self._plan.chosen]
        for batch in self._pace.batches(step, chosen, len(chosen), size):
            yield from self._reader.read(batch)

    def _copy(self) -> int:
        copied = 0
        for batch in self._chosen_documents("Copying documents", _COPY_BATCH):
            lines = []
            for (key, routing), document in batch:
                # The version tells later whether the source still has this very form of the document.
                action = {"_id": key, "version": document.seq_no + 1, "version_type": "external_gte"}
                source = bytes(document.source).replace(b"\n", b" ").replace(b"\r", b" ")
                lines += [encode({"index": action | ({"routing": routing} if routing else {})}), source]
            answer = self._home.bulk(body=b"\n".join([*lines, b""]), index=self.name, pipeline="_none") if lines else {}
            if answer.get("errors"):
                failed = next(item["index"]["error"] for item in answer["items"] if "error" in item["index"])
                raise UserError(f"A document could not be copied: {failed}")
            copied += len(lines) // 2
        self._home.indices.forcemerge(index=self.name, max_num_segments=1)
        self._home.indices.refresh(index=self.name)
        return copied

    def _carry_statistics_over(self) -> Guide:
        statistics = Statistics(self._bm25)
        for batch in self._chosen_documents("Reading term statistics", _STATISTICS_BATCH):
            sources = [msgspec.json.decode(document.source) for _, document in batch]
            statistics.read((self._source, self._index), (self._home, self.name), sources)
        changes: dict[str, object] = {}
        for number, (name, bm25) in enumerate(self._bm25.items()):
            k1, b = statistics.similarity(name, bm25)
            changes |= {
                f"index.similarity.sidecar_{number}.{key}": v
                for key, v in (("type", bm25[2] or "BM25"), ("k1", k1), ("b", b))
            }
        if changes:  # A similarity changes only while the index is closed.
            self._home.indices.close(index=self.name)
            self._home.indices.put_settings(index=self.name, body=changes)
            self._home.indices.open(index=self.name, wait_for_active_shards=1)
        own = self._home.indices.get_settings(index=self.name, flat_settings=True)[self.name]["settings"]
        terms = {
            k: v for name, bm25 in self._bm25.items() for k, v in statistics.boosts(name, bm25, self._settings, own)
        }
        known = zip(self._plan.queries, self._plan.recalls.tolist(), strict=True)
        return guides.guide_from(terms, {guides.key_of(Raw(query)): recall for query, recall in known})

    def _calibrated(self, guide: Guide, label: Label) -> Guide:
        samples, recalls, held_out = [], self._plan.recalls, self._plan.held_out
        for batch in self._pace.batches("Calibrating the gate", held_out, len(held_out), 100):
            for number in batch:
                query = scoring_of(decode_object(self._plan.queries[number]))
                texts = [(field, text.words) for text in query.texts() for field, _ in text.fields] if query else []
                if texts and all(field in label.analyzers for field, _ in texts):
                    terms = [
                        (field, term) for field, words in texts for term in self._terms(label.analyzers[field], words)
                    ]
                    samples.append((guide.bin_of(terms), float(recalls[number])))
        return replace(guide, calibration=guides.calibration_from(samples))

    def _terms(self, analyzer: str, words: tuple[str, ...]) -> list[str]:
        answer = self._home.indices.analyze(index=self.name, body=analysis_request(analyzer, words).decode())
        return [token.term for tokens in read_analysis(words, encode(answer)) for token in tokens]
