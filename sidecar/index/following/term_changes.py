"""What the new documents of a shard add to one field's lists, and whether that explains its new statistics. No I/O."""

from collections.abc import Sequence
from enum import Enum, auto

from msgspec.structs import astuple

from sidecar.cluster.term_vectors import FieldStatistics, Term, Vector
from sidecar.index.following.document_changes import DocumentChanges
from sidecar.index.postings.bm25 import MAX_FREQUENCY, norm_of
from sidecar.index.postings.lists import NORM_BITS


class Verdict(Enum):
    EXPLAINED = auto()
    """Each term's statistics have moved by what the new documents add."""
    UNEXPLAINED = auto()
    """Those of any term may have moved."""
    CONTRADICTED = auto()
    """The term vectors are not what was indexed."""


class TermChanges:
    def __init__(self) -> None:
        self.postings: dict[str, tuple[list[int], list[int]]] = {}
        """For each term: the places of the new documents that have it, and their codes."""
        self.added = FieldStatistics()
        self.field = FieldStatistics()
        """The new reader's, like those of `terms`."""
        self.terms: dict[str, Term] = {}
        self.verdict = Verdict.UNEXPLAINED

    def add(self, place: int, vector: Vector) -> None:
        terms, postings = vector.terms, self.postings
        tokens = sum([term.term_freq for term in terms.values()])
        # Tokens that share a position count once.
        positions = {token.position for term in terms.values() for token in term.tokens or ()}
        norm = norm_of(len(positions) or tokens)
        for name, term in terms.items():
            places, codes = postings.get(name) or postings.setdefault(name, ([], []))
            places.append(place)
            codes.append(min(term.term_freq, MAX_FREQUENCY) << NORM_BITS | norm)
        doc_count, sum_doc_freq, sum_ttf = astuple(self.added)
        self.added = FieldStatistics(doc_count + bool(terms), sum_doc_freq + len(terms), sum_ttf + tokens)

    @property
    def earlier_field(self) -> FieldStatistics:
        """If the change is explained."""
        return FieldStatistics(
            *(now - added for now, added in zip(astuple(self.field), astuple(self.added), strict=True))
        )

    def earlier_term(self, term: str) -> tuple[int, int]:
        """Its `doc_freq` and `ttf`, if the change is explained."""
        now, (_, added) = self.terms.get(term) or Term(), self.postings.get(term, ((), ()))
        return now.doc_freq - len(added), now.ttf - sum([code >> NORM_BITS for code in added])

    def judge(self, before: FieldStatistics | None, documents: DocumentChanges) -> Verdict:
        earlier = self.earlier_field
        if min(astuple(earlier)) < 0:
            return Verdict.CONTRADICTED
        if documents.is_merged:
            return Verdict.UNEXPLAINED
        if before is None:
            return Verdict.UNEXPLAINED if documents.may_hide_versions else Verdict.EXPLAINED
        if earlier == before:
            return Verdict.EXPLAINED
        is_hidden = earlier.doc_count > before.doc_count and documents.may_hide_versions
        return Verdict.UNEXPLAINED if is_hidden else Verdict.CONTRADICTED


def is_plain(value: object, path: Sequence[str]) -> bool:
    """Whether term vectors, which are made from a parsed source, see the very text that was indexed at this path.

    They see 1.50 as 1.5, and may miss a value whose key has a dot.
    """
    if isinstance(value, list):
        return all(is_plain(each, path) for each in value)
    if not path:
        return isinstance(value, str | bool | None) or (isinstance(value, int) and value != 0)
    if not isinstance(value, dict):
        return True
    is_dotted = any(key != path[0] and key.strip(".").partition(".")[0] == path[0] for key in value)
    return not is_dotted and is_plain(value.get(path[0]), path[1:])
