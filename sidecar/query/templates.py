"""A template is a request without its values. It is checked against the allowlist and planned once.

A search is a template and its values, and costs little more than its key.
"""

import re
from collections.abc import Hashable, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from hashlib import blake2b
from urllib.parse import quote, urlencode

from msgspec import Struct

from sidecar.query import slots
from sidecar.query.analysed_fields import ANY_ANALYZER, analysed_fields
from sidecar.query.bodies import BODIES
from sidecar.query.bypass import Bypass, Bypasses, Reason
from sidecar.query.completeness import hidden_signs
from sidecar.query.date_math import without_rounded_now
from sidecar.query.parameters import move_into_body
from sidecar.query.parts import Parts, digest, read_parts, split_into_parts
from sidecar.query.queries import CLAUSES
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.rules import ANY_FIELD, members, syntax_says_now
from sidecar.query.strict_json import Json, decode_object, encode, listed
from sidecar.query.targets import Target, Window, target_of
from sidecar.query.words import texts_of, words_in

_COUNT = re.compile(r"[0-9]{1,9}")
# These change the hits with the window's size, or the answer's layout.
_UNSLICEABLE = frozenset({"rescore", "collapse", "suggest", "suggest_field", "filter_path", "pretty"})
# The allowlist tells values apart only by whether they say "now", which query syntax can also spell with escapes.
_may_say_now = re.compile(rb"now|\\").search
_KEY_BYTES = 20
_CLOCK_USES = 3
_LONGEST_CLOCK_KEY = 100
# The engine counts 10,000 matches by default, and prefetch deepens a window by 200 at most.
_ALWAYS_COLLECTED = 9800
_keys_in = re.compile(rb'"(\w+)":').findall
_has_range = re.compile(rb'"(range|query_string)":').search


class Template:
    def __init__(
        self, endpoint: str, expression: str, parameters: Mapping[str, str], body: dict[str, Json] | None
    ) -> None:
        """`body` has slots, and is None if the request has none."""
        self.endpoint, clock_fields, bypasses = endpoint, set[str](), Bypasses()
        with bypasses:
            self.target = target_of(expression, parameters)
        with bypasses:
            self.hidden_signs = hidden_signs(parameters)
            """The signs of failure that its `filter_path` would hide."""
        with bypasses:
            canonical = {} if body is None else dict(members(BODIES[endpoint](body, clock_fields)))
        bypasses.raise_any()
        self._url_clock_fields = frozenset([ANY_FIELD] * syntax_says_now(parameters.get("q")))
        self._may_read_clock = bool(clock_fields)

        parameters = dict(parameters)
        self.window = window = _take_window(parameters, canonical) if endpoint == "_search" else None
        """`from` and `size`, if it asks for hits and they are plain numbers."""
        if window is not None and window.start and "search_after" in canonical:
            raise Bypass(Reason.UNKNOWN, "search_after with from, which the engine refuses")
        # Keys go by the request as it was written, as those of stored entries do.
        keyed, self._place = dict(canonical), encode([endpoint, self.target.expression, sorted(parameters.items())])
        self.sorts_by_url = "sort" in parameters
        if endpoint == "_search":
            move_into_body(parameters, canonical)
        paging = encode([canonical.get("from", 0), canonical.get("size")])
        self.is_count = endpoint == "_count"
        self._asks_for_no_hits = self.is_count or paging == b"[0,0]"
        self.parameters = tuple(sorted(parameters.items()))
        self.counts_hits = canonical.get("track_total_hits", True) is True and "track_total_hits" not in parameters
        """Whether it counts as far as usual, or further. Otherwise the engine takes more shortcuts."""
        self.is_sliceable = (
            window is not None
            and _UNSLICEABLE.isdisjoint(canonical.keys() | parameters.keys())
            and b'"format":' not in encode(canonical.get("sort"))  # The engine may fail to print a shard's last value.
            and not (
                _may_stop_early(canonical, parameters) and (not self.counts_hits or window.end > _ALWAYS_COLLECTED)
            )
        )
        """Whether its hits are the same however large the window is, but for ties."""
        self.sort_keys = _sort_keys(canonical.get("sort", []), parameters.get("sort", ""))
        self._clock_uses: dict[tuple[bytes, ...], tuple[frozenset[str], int]] = {}
        self.is_highlighted = "highlight" in canonical
        self._texts = [parameters["q"]] if "q" in parameters else texts_of(canonical.get("query"))

        # No body and an empty object are kept apart for `_count?q=`, which takes the one and refuses the other.
        self._slotted_body = encode(canonical) if body is not None or canonical or window else b""
        self._body = slots.Blanks(self._slotted_body)
        after = encode(keyed.pop("search_after")) if self.is_sliceable and "search_after" in keyed else b""
        self._keying: tuple[slots.Blanks, slots.Blanks] | None = None
        """Its `search_after` and the rest of its key, unless that is just the body."""
        if keyed.keys() != canonical.keys():
            self._keying = slots.Blanks(after), slots.Blanks(encode(keyed) if body is not None or window else b"")

    def search(self, literals: Sequence[bytes]) -> "Search":
        values = list(map(slots.canonical, literals))
        body = self._body.fill(values)
        after, unpaged = (b"", body) if self._keying is None else (each.fill(values) for each in self._keying)
        meaning, clock_fields, period = self._place + unpaged, self._url_clock_fields, 0
        if self._may_read_clock or _may_say_now(b"".join(values)):
            clock_fields, period = self._clock_use(values, body)
        series = blake2b(meaning if self.is_sliceable else meaning + encode(self.window), digest_size=_KEY_BYTES)
        return Search(
            self, self.target, self.window, values, body, after, meaning, series.digest(), clock_fields, period
        )

    def _clock_use(self, values: Sequence[bytes], body: bytes) -> tuple[frozenset[str], int]:
        """A search's `clock_fields` and `period`. Only the values that may say "now" decide them."""
        key = tuple([each if _may_say_now(each) else b"" for each in values])
        if (known := self._clock_uses.get(key)) is None:
            found, (unrounded, period) = set(self._url_clock_fields), without_rounded_now(body)
            BODIES[self.endpoint](decode_object(unrounded), found)
            known = frozenset(found), period
            if sum(map(len, key)) <= _LONGEST_CLOCK_KEY:
                self._clock_uses = dict([*self._clock_uses.items()][-_CLOCK_USES:]) | {key: known}
        return known

    @cached_property
    def url(self) -> str:
        """For a request with another body."""
        query_string = urlencode([pair for pair in self.parameters if pair[0] != "max_concurrent_searches"])
        return f"/{quote(self.target.expression, safe=',*')}/_search{'?' if query_string else ''}{query_string}"

    @cached_property
    def analysed_fields(self) -> frozenset[str]:
        in_url = [ANY_ANALYZER] * any(name in ("q", "suggest_field") for name, _ in self.parameters)
        return frozenset([*analysed_fields(decode_object(self._slotted_body or b"{}")), *in_url])

    @cached_property
    def outline(self) -> str:
        """For an operator: its route, the kinds of its clauses and what else it asks for. It has none of its values."""
        body = decode_object(self._slotted_body or b"{}")
        kinds = dict.fromkeys(each.decode() for each in _keys_in(encode(body.pop("query", None))))
        clauses = [kind for kind in kinds if kind in CLAUSES or kind == "fuzziness"]
        texts = self.parts.scoring.texts() if self.parts and self.parts.scoring else ()
        if fields := dict.fromkeys(name for text in texts for name, _ in text.fields):
            clauses = [f"{', '.join(clauses)} ({', '.join(fields)[:100]})"]
        sort = f"sort ({', '.join(sorted(self.sort_keys))[:100]})"
        others = [sort if name == "sort" else name for name in (*body, *(name for name, _ in self.parameters))]
        return f"{self.target.expression[:60]}/{self.endpoint}: {', '.join([*clauses, *others])}"[:300]

    @cached_property
    def row_key(self) -> str:
        """Equal for templates that an operator may take for one: they look alike, and are served alike."""
        refusals = list(map(str, self.refusal.one_by_one())) if self.refusal else []
        return digest(self.outline, self.parts.kind if self.parts else None, refusals).hex()

    @cached_property
    def parts(self) -> Parts | None:
        """With slots in its queries. None if its hits cannot be put together from a ranking and documents."""
        return self._parts_or_refusal if isinstance(self._parts_or_refusal, Parts) else None

    @cached_property
    def described_parts(self) -> Parts | None:
        """Also where it has no `parts`, for telling all that is in its way."""
        with suppress(Refusal):
            return self.parts or read_parts(dict(self.parameters), self._slotted_body, is_count=self.is_count)
        return None

    @property
    def kind(self) -> Hashable:
        """Equal for templates that the sidecar answers in the same way."""
        return self.parts.kind if self.parts else (self._place, self._slotted_body)

    @property
    def refusal(self) -> Refusal | None:
        """What keeps it from being composed on any index."""
        found = self._parts_or_refusal
        return found.refusal if isinstance(found, Parts) else found

    @cached_property
    def _parts_or_refusal(self) -> Parts | Refusal:
        if self.window is None and not self._asks_for_no_hits:
            return Refusal(Obstacle.UNSUPPORTED, "`from` or `size` is no plain number")
        try:
            return split_into_parts(dict(self.parameters), self._slotted_body, is_count=self.is_count)
        except Refusal as refusal:
            return refusal.anew()

    def words(self, values: Sequence[bytes]) -> tuple[str, ...]:
        # Applications often send the user's text in several clauses.
        return words_in(" ".join(dict.fromkeys([slots.text_in(text, values) or "" for text in self._texts])))


class Search(Struct, gc=False):
    """A `_search` or `_count`, or one item of an `_msearch`, of which every part is understood."""

    template: Template
    target: Target
    window: Window | None
    values: list[bytes]
    body: bytes
    """Canonical, and without the window."""
    after: bytes
    """Its `search_after`, if it is sliceable."""
    meaning: bytes
    """All that it says, but for the window and `after`."""
    series: bytes
    """Equal for all pages of a sliceable search. Else the key."""
    clock_fields: frozenset[str]
    """It reads the clock if one of these fields, or patterns, is a date."""
    period: int
    """For how many seconds each `now` that it rounds stays the same. 0 if it has none."""

    @property
    def key(self) -> bytes:
        """Equal for requests that differ only in spacing and in key order without meaning."""
        return blake2b(self.meaning + encode(self.window) + self.after, digest_size=_KEY_BYTES).digest()

    @property
    def words(self) -> tuple[str, ...]:
        return self.template.words(self.values)

    @property
    def is_first_page(self) -> bool:
        return not (self.after or (self.window and self.window.start))

    @property
    def is_pinned(self) -> bool:
        """Whether it always goes to the same copy of each shard. `_shards:` chooses shards, but no copy."""
        return not (dict(self.template.parameters).get("preference") or "_").startswith("_")

    def parts(self) -> Parts | None:
        """With its own values. That takes a parse, so it is for requests that are about to be rewritten."""
        is_split = self.window is not None and self.template.parts is not None
        return split_into_parts(dict(self.template.parameters), self.body) if is_split else None


def _may_stop_early(body: dict[str, Json], parameters: Mapping[str, str]) -> bool:
    """OpenSearch takes only as many matches of a range as it must show or count, in the order of their values."""
    return "q" in parameters or bool(_has_range(encode(body.get("query"))))


def _sort_keys(in_body: Json, in_url: str) -> frozenset[str]:
    keys = [key for each in listed(in_body) for key in (each if isinstance(each, dict) else [each])]
    return frozenset([*map(str, keys), *(each.rsplit(":", 1)[0] for each in in_url.split(",") if each)])


def _take_window(parameters: dict[str, str], body: dict[str, Json]) -> Window | None:
    numbers = []
    for name, usual in (("from", 0), ("size", 10)):
        number = body.get(name, usual)
        if name in parameters:
            number = int(parameters[name]) if name not in body and _COUNT.fullmatch(parameters[name]) else None
        if not isinstance(number, int) or isinstance(number, bool) or not 0 <= number < 1 << 30:
            return None
        numbers.append(number)
    if not numbers[1]:
        return None
    for name in ("from", "size"):
        parameters.pop(name, None)
        body.pop(name, None)
    return Window(*numbers)
