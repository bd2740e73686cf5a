"""What the techniques need to know of an index."""

from collections.abc import Iterable, Mapping

from mmh3 import hash as murmur
from msgspec import Struct

from sidecar.query.strict_json import Json

_SORTED_BY_WINDOW = frozenset({"date_nanos", "alias", "scaled_float", "half_float", "unsigned_long"})


class Splitting(Struct, frozen=True):
    """When an analyzer that is not plain still treats the words of a text each by itself."""

    marks: str = ""
    """The text must have none of these characters."""
    needs_single_tokens: bool = False
    """Whether each word must be sure to be one token."""
    joined: tuple[str, ...] = ()
    """The words of the synonyms that have several."""
    branching: tuple[str, ...] = ()
    """Single words whose synonyms have several, of which a later filter may remove some."""


class TextField(Struct, frozen=True):
    search_analyzer: str
    index_analyzer: str | None
    """None if that one is not plain."""
    is_standard: bool = False
    """Whether the search analyzer is the built-in `standard`, with none of its options set."""
    is_ambiguous: bool = False
    """Whether the engine may take another search analyzer than the one named here."""
    has_plain_positions: bool = True
    """Whether a phrase is looked for in the field's own positions."""
    finds_addresses: bool = False
    """Whether its tokenizer keeps URLs and email addresses whole. Those words it does not treat by themselves."""
    is_plain: bool = True
    """Whether its search analyzer treats each word by itself, and gives each term a position of its own."""
    splitting: Splitting | None = None
    may_have_spaces: bool = True
    """Whether a term of a query may."""


class ValueField(Struct, frozen=True):
    """A field whose values are not cut into words."""

    type: str
    is_plain: bool
    """Whether a query's text is read in the default way: with no normalizer, and no format of its own."""
    has_column: bool
    """Whether it has doc values, in top-level documents or in those of one of the `nested_paths`."""
    scaling_factor: float = 1.0
    path: str = ""
    """Of the nested documents that have it."""
    is_indexed: bool = True
    format: str = ""
    """Of a date."""


class HighlightSource(Struct, frozen=True):
    """A field whose highlights can be made from a document's source."""

    path: tuple[str, ...]
    analyzer: str | None = None
    """It has the standard tokenizer, and treats each token by itself. None for the built-in `standard`."""
    is_read_from_index: bool = False
    """Whether the engine takes its values, or the offsets of matches, from the index."""
    is_keyword: bool = False
    needs_offsets: bool = False
    """Whether its analyzer is of another kind, so that the engine must say where its tokens are."""


class TermSource(Struct, frozen=True):
    """A field that has term vectors."""

    path: str
    """Of its values in a document's source."""
    obstacle: str
    """Why its fetched lists cannot follow writes. Empty if they can."""
    may_stack_tokens: bool
    paths: tuple[str, ...] = ()
    """Its own, and those that are copied to it. Empty unless the values there give all its terms."""
    may_elude_exists: bool = False
    """Whether a source may have values that `exists` does not find: a masked text, or a keyword that is too long."""

    @property
    def can_be_inverted(self) -> bool:
        return bool(self.paths)


class Schema(Struct, frozen=True):
    generation: bytes
    """Moves with whatever changes how a stored document shows: uuid, primary terms, mapping and analysis."""
    analysis: bytes
    """Equal for indices whose analyzers of one name are sure to give the same tokens."""
    shards: int
    routing_shards: int
    obstacle: str
    """Why a hit's shard and `_seq_no` do not name one version of a document. Empty if they do."""
    max_window: int
    is_read_only: bool
    text_fields: Mapping[str, TextField]
    value_fields: Mapping[str, ValueField]
    field_types: Mapping[str, str]
    nested_paths: frozenset[str]
    """Those that are not nested in another."""
    allows_unmapped: bool
    """Whether a query may name a field that is not mapped."""
    max_terms: int
    max_inner_hits: int
    max_doc_value_fields: int
    """The most that one search may have of each."""
    with_hidden_fields: frozenset[str]
    """Those beneath which the engine keeps fields that the mapping does not list."""
    default_fields: tuple[str, ...]
    wordwise_analyzers: Mapping[str, bool]
    """Those that treat each word by itself, with whether each is the built-in `standard`."""
    may_search_concurrently: bool
    """By the index's own settings."""
    highlight_sources: Mapping[str, HighlightSource]
    term_sources: Mapping[str, TermSource]
    unindexed: frozenset[str]
    """The paths under which a source may have text that no index shows. The empty one stands for all."""
    is_all_indexed: bool
    """Whether those are only the paths of nested documents, whose text a `nested` query does find."""
    max_analyzed_offset: int
    keeps_whole_source: bool
    is_opensearch: bool
    """Whether OpenSearch made the index, and not Elasticsearch."""
    is_as_created: bool
    """Whether its mapping and analysis have never changed, so that every document was indexed under today's."""
    may_repeat_numbers: bool
    """Whether it may have been shrunk without a trace. A shard then has several documents of one `_seq_no`."""

    def may_sort_by_window(self, names: Iterable[str]) -> bool:
        """Whether a sort by these fields may give other hits, or fail, in a window of another size.

        A shard fails if a date's format cannot print the value of its last hit. Where a number is indexed in another
        form than it is sorted by, the engine skips documents that it should not, once the window is full.
        """
        for name in names:
            kind = self.field_types.get(name)
            if kind in _SORTED_BY_WINDOW or (kind == "date" and not self.value_fields[name].is_plain):
                return True
        return False

    def nested_path_of(self, name: str) -> str:
        """The innermost that holds this field. Empty if there is none."""
        parents = (name[:at] for at in range(len(name) - 1, 0, -1) if name[at] == ".")
        return next((each for each in parents if self.field_types.get(each) == "nested"), "")

    def in_documents_of(self, name: str, query: Json) -> Json:
        """A query on this field, as it is written at the top of a search."""
        return {"nested": {"path": path, "query": query}} if (path := self.nested_path_of(name)) else query

    def shard_of(self, routing: str) -> int:
        """`routing` is a hit's `_routing`, or else its id."""
        hashed = murmur(routing.encode("utf-16-le", "surrogatepass"))
        return hashed % self.routing_shards // (self.routing_shards // self.shards)
