"""Typed queries, with one class for each kind of clause. `compounds.py` has those that hold others.

A clause is either taken apart, so that each of its words has a list, or it has one list as a whole.
"""

from collections.abc import Iterator
from typing import ClassVar

from msgspec import Struct
from msgspec.structs import replace

from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.texts import Text

FIELD_NAMES = "_field_names"


class Query(Struct, frozen=True, kw_only=True):
    """A clause of which no more is known than its kind. Each answer here is the cautious one."""

    kind: str
    written: bytes
    """As it is sent to the engine, with slots."""
    refusal: Refusal | None = None
    """Why it cannot be scored here. It may still be a filter."""

    has_constant_score: ClassVar[bool] = False

    @property
    def children(self) -> tuple["Query", ...]:
        return ()

    @property
    def optional(self) -> tuple["Query", ...]:
        """The children that a match need not match."""
        return ()

    def walk(self) -> Iterator["Query"]:
        yield self
        for child in self.children:
            yield from child.walk()

    def has(self, kind: type["Query"]) -> bool:
        return any(isinstance(each, kind) for each in self.walk())

    def refusals(self) -> Iterator[Refusal]:
        """Those of all its clauses that would have to be scored."""
        if self.refusal is not None:
            yield self.refusal
        for part in self.parts:
            yield from part.refusals()

    # How it is scored. All but the first are for what the first gives.

    def taken_apart(self, *, may_filter_by_text: bool) -> "Query":
        """Raises `Refusal`."""
        if self.refusal is not None:
            raise self.refusal.anew()
        return self

    @property
    def parts(self) -> tuple["Query", ...]:
        """The children that are scored one by one. Empty if it has one list as a whole."""
        return ()

    def texts(self) -> Iterator[Text]:
        for part in self.parts:
            yield from part.texts()

    def whole_clauses(self) -> Iterator[tuple["Query", bool]]:
        """Those that are no text and are not taken apart, each with whether it scores."""
        if not self.parts:
            yield self, True
        for part in self.parts:
            yield from part.whole_clauses()

    @property
    def is_plain(self) -> bool:
        """Whether it is made of terms as they are, in fields that it names, and of whole clauses."""
        return all(part.is_plain for part in self.parts)

    @property
    def may_be_dropped(self) -> bool:
        """A shard sees from its mapping and its dates that some clauses cannot match, nor any that requires them."""
        return all(part.may_be_dropped for part in self.parts)

    @property
    def may_lose_text(self) -> bool:
        """Whether a shard may drop a clause with text, and still have hits. It then highlights none of those terms."""
        if not self.parts:
            return False
        loses_own = any(each.may_be_dropped and any(each.texts()) for each in self.optional)
        return loses_own or any(part.may_lose_text for part in self.parts)

    def form(self, *, with_filters: bool) -> object:
        """What searches from one place in an application have in common. Stored snippets are known by its JSON."""
        return {"clause": self.written if with_filters else b""}

    # What the engine highlights.

    def filtered_fields(self) -> Iterator[str]:
        """Those in which its whole clauses may have terms. Raises `Refusal`."""
        if not self.parts:
            yield from self.fields_with_terms()
        for part in self.parts:
            yield from part.filtered_fields()

    def fields_with_terms(self) -> Iterator[str]:
        """For a whole clause. Raises `Refusal`."""
        raise Refusal(Obstacle.HIGHLIGHT, f"the terms of a `{self.kind}` filter are not known here")

    @property
    def chooses_terms(self) -> bool:
        """Whether it takes them from the whole index, so that a write to another document can change a highlight."""
        return self.kind in ("more_like_this", "span_multi", "intervals", "has_child", "has_parent")

    @property
    def expands(self) -> bool:
        """Whether it stands for terms that it does not spell."""
        return False

    # How it survives a write.

    @property
    def matches_by_itself(self) -> bool:
        """Whether it matches a document whatever the other documents are."""
        return False

    def survives_writes(self, *, is_scored: bool) -> bool:
        """Whether its list as a whole needs only the new documents added."""
        return self.matches_by_itself and (self.has_constant_score or not is_scored)

    # As the filter of an aggregation.

    def facet_filters(self) -> Iterator[tuple[str, str]]:
        """Each field that it names, after its kind of clause. Raises `Refusal` if any shard may rewrite it."""
        raise Refusal(Obstacle.UNSUPPORTED, f"a `{self.kind}` clause in a `filter` aggregation")

    @property
    def passes_all(self) -> bool:
        return False


class TermlessQuery(Query, frozen=True):
    """`match_none`, and the clauses on places."""

    def fields_with_terms(self) -> Iterator[str]:
        return iter(())

    @property
    def matches_by_itself(self) -> bool:
        return True


class IdsQuery(TermlessQuery, frozen=True):
    has_constant_score = True


class MatchAllQuery(TermlessQuery, frozen=True):
    has_options: bool

    has_constant_score = True

    def facet_filters(self) -> Iterator[tuple[str, str]]:
        return iter(())

    @property
    def passes_all(self) -> bool:
        return not self.has_options


class ExistsQuery(Query, frozen=True):
    field: str

    has_constant_score = True

    def fields_with_terms(self) -> Iterator[str]:
        """It may become a term that spells the field's name."""
        yield FIELD_NAMES

    @property
    def matches_by_itself(self) -> bool:
        return True

    def facet_filters(self) -> Iterator[tuple[str, str]]:
        yield self.kind, self.field


class RankFeatureQuery(Query, frozen=True):
    def fields_with_terms(self) -> Iterator[str]:
        yield FIELD_NAMES


class ValueQuery(Query, frozen=True):
    """One that compares a field with values as they are given."""

    fields: tuple[str, ...]
    """Its field, and any option that stands beside that, which cannot be told from one."""
    has_values: bool

    def fields_with_terms(self) -> Iterator[str]:
        return iter(self.fields)

    @property
    def matches_by_itself(self) -> bool:
        return True

    def facet_filters(self) -> Iterator[tuple[str, str]]:
        if not self.has_values:
            return super().facet_filters()
        return ((self.kind, field) for field in self.fields)


class TermQuery(ValueQuery, frozen=True):
    pass


class TermsQuery(ValueQuery, frozen=True):
    # On a boolean it scores as a term does. A plan wraps it then.
    has_constant_score = True


class RangeQuery(ValueQuery, frozen=True):
    has_constant_score = True

    @property
    def expands(self) -> bool:
        return True


class PatternQuery(Query, frozen=True):
    """`prefix`, `wildcard`, `regexp` and `fuzzy`."""

    fields: tuple[str, ...]
    has_rewrite: bool

    @property
    def _takes_every_term(self) -> bool:
        return self.kind in ("prefix", "wildcard")

    def fields_with_terms(self) -> Iterator[str]:
        return iter(self.fields) if self._takes_every_term else super().fields_with_terms()

    @property
    def expands(self) -> bool:
        return True

    @property
    def matches_by_itself(self) -> bool:
        return self._takes_every_term and not self.has_rewrite


class MatchQuery(Query, frozen=True):
    """Any full-text clause."""

    text: Text | None
    """None if it has a refusal."""
    fields: tuple[str, ...]
    """For `match` and `match_phrase`. Empty for the others."""
    type: str
    """`phrase_prefix` or `bool_prefix`, if it is of that kind or type."""
    is_fuzzy: bool
    has_cutoff: bool

    def texts(self) -> Iterator[Text]:
        if self.text is not None:
            yield self.text

    def whole_clauses(self) -> Iterator[tuple[Query, bool]]:
        return iter(())

    @property
    def is_plain(self) -> bool:
        return self.text is not None and self.text.is_plain

    @property
    def may_be_dropped(self) -> bool:
        return False

    def form(self, *, with_filters: bool) -> object:
        assert self.text is not None
        wordless = replace(self.text, words=(), text="")
        return replace(wordless, kind="", options="", lenient=None) if with_filters else wordless

    def filtered_fields(self) -> Iterator[str]:
        return iter(())

    def fields_with_terms(self) -> Iterator[str]:
        return iter(self.fields) if self.fields else super().fields_with_terms()

    @property
    def chooses_terms(self) -> bool:
        return self.has_cutoff or self.type == "phrase_prefix"

    @property
    def expands(self) -> bool:
        return self.is_fuzzy or self.type == "bool_prefix" or self.kind.endswith("query_string")

    @property
    def matches_by_itself(self) -> bool:
        return bool(self.fields) and not (self.is_fuzzy or self.has_cutoff)
