"""WHAT TO SHOW: documents and snippets from the store, and from the engine only those that are missing."""

from collections.abc import Sequence

from msgspec import Raw

from sidecar.eviction import Store
from sidecar.pipeline.analyses import Analyses, Analyzer
from sidecar.pipeline.hits.approximating import Approximator, Highlighted
from sidecar.pipeline.job import Job, is_sound
from sidecar.pipeline.ledger import Ledger
from sidecar.search.parts import digest
from sidecar.search.ranking import Hit, Ranking, Shown, put_together, take_apart
from sidecar.search.shapes import Across, Combined, Shape, Words, texts_in
from sidecar.search.strict_json import Json, encode
from sidecar.snippets import rule
from sidecar.snippets.shelf import Piece, Shelf
from sidecar.snippets.supersnippets import style_of
from sidecar.telemetry.metrics import Metrics

# Measured shares of an ordinary request's cost: the ranking, any further request, and showing the whole page.
_WITH_HIGHLIGHTS, _WITHOUT = (0.35, 0.15, 0.65), (0.8, 0.3, 0.2)
_WORTH_TWO_STEPS = 0.1
# Loading a lighter one costs the engine so little that a second step never pays.
_HEAVY_DOCUMENT = 4000
_SMOOTHING = 0.05


class Showings:
    def __init__(
        self, store: Store[bytes, Piece], analyses: Analyses, ledger: Ledger, sentences: int, metrics: Metrics
    ) -> None:
        self.store, self.analyses, self.ledger, self.sentences = store, analyses, ledger, sentences
        self.shown = {source: metrics.hits_shown.labels(source) for source in ("store", "supersnippet", "engine")}


class Showing:
    """For one search."""

    def __init__(self, showings: Showings, job: Job) -> None:
        self._showings, self._job = showings, job
        parts, rules = job.parts, job.lookup.watch.rules
        self.account = showings.ledger.account(
            "snippets", "documents" if parts.highlight is None else "highlights", job.target
        )
        self.is_approximate = False
        self.shelf: Shelf | None = None
        self._approximator: Approximator | None = None
        self._terms_of_every_hit: bytes | None = None
        if not rules.snippets or not (
            parts.highlight is None or rule.depends_on_document_alone(parts.query, parts.highlight)
        ):
            return
        by_terms = parts.highlight is not None and rule.depends_on_contained_terms_alone(parts.highlight)
        page = job.lookup.search.series + job.lookup.search.after + encode(job.window.start)
        self.shelf = Shelf(
            showings.store, job.asker.scope, parts, page, job.token.schemas, by_terms=by_terms, since=job.since
        )
        if by_terms and parts.shape is not None and len(job.token.schemas) == 1:
            self._terms_of_every_hit = self._required_terms(parts.shape)
            if rules.supersnippets and (fields := self._highlighted_fields()):
                self._approximator = Approximator(
                    self.shelf, fields, showings.sentences, showings.analyses, self.account
                )

    @property
    def is_likely_stored(self) -> bool:
        """Whether it should pay to ask for the ranking alone."""
        shelf, kind = self.shelf, self._job.kind
        return shelf is not None and (shelf.showing is not None or (kind.is_heavy and kind.reuse > _WORTH_TWO_STEPS))

    @property
    def oldest(self) -> float:
        return self.shelf.oldest if self.shelf else float("inf")

    def take_apart(self, answer: bytes) -> tuple[Ranking, list[Shown]]:
        job = self._job
        ranking, shown = take_apart(
            answer, job.token.schemas, shows_versions=bool(job.parts.shown.get("seq_no_primary_term"))
        )
        for hit in ranking.hits:
            hit.terms = self._terms_of_every_hit
        return ranking, shown

    def harvest(self, hits: Sequence[Hit], shown: Sequence[Shown]) -> None:
        """Keep what the engine showed in an answer to the whole search."""
        if self.shelf is not None:
            self._job.later(self.account, self._harvest, self.shelf, hits, shown)

    def from_store(self, ranking: Ranking) -> list[Shown | None]:
        shelf = self.shelf
        return [self._from_store(shelf, hit, counted=True) if shelf else None for hit in ranking.hits]

    async def fetch_missing(self, ranking: Ranking, found: list[Shown | None]) -> bool:
        """Fill the gaps in `found`. False if a document is no longer of the version that was ranked."""
        missing = {_version(hit): at for at, hit in enumerate(ranking.hits) if found[at] is None}
        reply = await self._job.ask(self._request_for([ranking.hits[at] for at in missing.values()]))
        if not is_sound(reply):
            return False
        fetched, shown = self.take_apart(reply.body)
        for hit, each in zip(fetched.hits, shown, strict=True):
            if (at := missing.get(_version(hit))) is not None:
                ranked = ranking.hits[at]
                if ranked.primary_term in (0, hit.primary_term) and ranked.id in (b"", hit.id):
                    found[at], ranked.primary_term = each, hit.primary_term
                    if self.shelf is not None:
                        self._job.later(self.account, self._keep, self.shelf, ranked, each)
        self._showings.shown["engine"].inc(len(missing))
        return None not in found

    def finish(self, ranking: Ranking, found: Sequence[Shown | None], fetched: int) -> bytes:
        answer = put_together(ranking, filter(None, found))
        if self.shelf is not None:
            self._job.later(self.account, self._note_page, self.shelf, ranking.hits, fetched, len(answer))
        return answer

    def _harvest(self, shelf: Shelf, hits: Sequence[Hit], shown: Sequence[Shown]) -> None:
        missing = 0
        for hit, each in zip(hits, shown, strict=True):
            approximated = self._approximator is not None and self._from_store(shelf, hit, counted=False)
            missing += not (self._keep(shelf, hit, each) or approximated)
        self._note_page(shelf, hits, missing, sum(len(each.after) for each in shown))

    def _from_store(self, shelf: Shelf, hit: Hit, *, counted: bool) -> Shown | None:
        if (document := shelf.document(hit)) is None:
            return None
        source, highlight = "store", shelf.highlight(hit)
        if highlight is None and self._approximator is not None:
            source, highlight = "supersnippet", self._approximator.highlight(hit)
            self.is_approximate |= highlight is not None
        if highlight is None:
            return None
        if counted:
            self._showings.shown[source].inc()
        return Shown(document.before, document.after, highlight)

    def _keep(self, shelf: Shelf, hit: Hit, shown: Shown) -> bool:
        if self._approximator is not None:
            self._approximator.learn(hit, shown.highlight, self._job.lookup.at)
        return shelf.keep(hit, shown, self._job.lookup.at)

    def _note_page(self, shelf: Shelf, hits: Sequence[Hit], missing: int, size: int) -> None:
        if not hits:
            return
        job = self._job
        if shelf.showing is None:
            ranking, request, page = _WITHOUT if job.parts.highlight is None else _WITH_HIGHLIGHTS
            saving = 1 - ranking - (request + page * missing / len(hits) if missing else 0)
            job.kind.reuse += _SMOOTHING * (saving - job.kind.reuse)
        job.kind.is_heavy = job.parts.highlight is not None or size > _HEAVY_DOCUMENT * len(hits)
        if job.kind.is_heavy:
            shelf.note_shown(hits, job.lookup.at)

    def _request_for(self, hits: list[Hit]) -> bytes:
        parts, schemas = self._job.parts, self._job.token.schemas
        versions: Json = {"terms": {"_seq_no": [hit.seq_no for hit in hits]}}
        if hits[0].id:
            ids: Json = {"ids": {"values": [Raw(hit.id) for hit in hits]}}
            return parts.showing_alone({"bool": {"filter": [ids, versions]}}, 2 * len(hits))
        if sum(schema.shards for schema in schemas.values()) == 1:
            return parts.showing_alone({"constant_score": {"filter": versions}}, len(hits))
        # Other shards have documents of the same numbers, but hardly any that also rank this well.
        floor = Raw(repr(min(float(hit.score) for hit in hits) * (1 - 1e-5)).encode())
        return parts.showing_alone(
            {"bool": {"must": parts.query, "filter": versions}}, 2 * len(hits) + 4, min_score=floor
        )

    def _query_terms(self, text: Words, field: str) -> frozenset[str] | None:
        (schema,) = self._job.token.schemas.values()
        if field not in schema.text_fields:
            return None
        analyses = self._showings.analyses
        analyzer = Analyzer(analyses, self._job, schema.text_fields[field].search_analyzer)
        tokens = {word: analyzer.use(word) for word in text.words}
        if unknown := [word for word, known in tokens.items() if known is None]:
            analyses.want(analyzer, unknown, self.account)
            return None
        return frozenset(token.term for known in tokens.values() for token in known or ())

    def _required_terms(self, shape: Shape) -> bytes | None:
        """Without term lists, a hit's terms are known only if it must have them all."""
        text, *others = texts_in(shape)
        required = shape is text or (isinstance(shape, Combined) and text in shape.must)
        if others or not required or len(text.fields) > 1 or not (text.needs_all or len(text.words) == 1):
            return None
        field = text.fields[0][0]
        terms = self._query_terms(text, field)
        if not terms or (len(terms) > 1 and not (text.needs_all and text.across is not Across.EACH_WORD)):
            return None
        return encode(sorted((field, term) for term in terms))

    def _highlighted_fields(self) -> list[Highlighted]:
        """Empty unless supersnippets can honour all that is asked."""
        job, fields = self._job, []
        (schema,) = job.token.schemas.values()
        for name, options in rule.field_options(job.parts.highlight or {}):
            texts = [text for text in texts_in(job.parts.shape) if name in dict(text.fields)] if job.parts.shape else []
            style, field = style_of(options), schema.text_fields.get(name)
            if style is None or field is None or field.index_analyzer is None:
                return []
            if texts:
                each = [self._query_terms(text, name) for text in texts]
                terms = None if None in each else frozenset().union(*filter(None, each))
                bins = b"b" + digest(job.asker.scope, schema.generation, name, style.cut)
                fields.append(
                    Highlighted(name, style, Analyzer(self._showings.analyses, job, field.index_analyzer), terms, bins)
                )
        return fields


def _version(hit: Hit) -> tuple[str, int, int]:
    return hit.index, hit.shard, hit.seq_no
