"""From a request to a `Search`, or to the reason why it is not understood. Each template is remembered."""

import logging
from collections.abc import Hashable
from math import inf
from typing import NamedTuple
from urllib.parse import unquote

from sidecar.query import msearch, slots
from sidecar.query.bypass import Bypass, Bypasses, Reason
from sidecar.query.callers import Caller
from sidecar.query.messages import Request
from sidecar.query.msearch import Item, MultiSearch
from sidecar.query.parameters import ALLOWED, check_parameters, read_parameters
from sidecar.query.routes import Route
from sidecar.query.strict_json import check_depth, decode_object, gunzip
from sidecar.query.templates import Search, Template

log = logging.getLogger(__name__)

# What Python spends on a template: a fixed part, and a multiple of its request's size.
_TEMPLATE_BYTES = 4000
_BYTES_A_BYTE = 30
# More work would hold the event loop. The unit is one value of a new template, which takes about 5 µs.
_MOST_WORK = 1200
_MOST_WORK_FOR_ITEMS = 2 * _MOST_WORK
_WORK_A_TEMPLATE = 30
_WORK_AN_OBJECT = 3
# Scripts are the dearest options to read.
_OPTION_BYTES_A_UNIT = 8
_KNOWN_LITERALS_A_UNIT = 2


class _Skeleton(NamedTuple):
    """The requests that differ only in their literals."""

    values: list[int]
    options: list[int]
    """The positions of the literals that are values, and of the others, which belong to the template."""
    templates: dict[tuple[bytes, ...], Template | Reason]


class Parser:
    """Once its memory is spent, it forgets all templates. Those in use are made again in a moment."""

    def __init__(self, memory: int, max_body: int) -> None:
        self.maxsize, self.currsize, self.max_body = memory, 0, max_body
        self._skeletons: dict[Hashable, _Skeleton] = {}
        self._work = 0
        """Since the latest `_msearch` began."""

    def __len__(self) -> int:
        return sum(len(skeleton.templates) for skeleton in self._skeletons.values())

    def clear(self) -> None:
        self._skeletons, self.currsize = {}, 0

    def parse(self, route: Route, request: Request, caller: Caller) -> Search | MultiSearch:
        body = request.body
        if body and not caller.media_type:
            raise Bypass(Reason.FORMAT)
        if body and caller.gzipped:
            body = gunzip(body, self.max_body)
        query_string = request.url.partition("?")[2]
        if route.endpoint == "_msearch":
            return self.multi_search(route.index, query_string, body)
        return self.search(route.endpoint or "", route.index, query_string, body)

    def multi_search(
        self, index: str, query_string: str, body: bytes, most_work: float = _MOST_WORK_FOR_ITEMS
    ) -> MultiSearch:
        """The items that there is no time for are left to the engine."""
        check_parameters(read_parameters(query_string), ALLOWED["_msearch"])
        items, self._work = [], 0
        for header, line in msearch.pairs_of_lines(body):
            search: Search | Reason = Reason.TOO_LARGE
            try:
                if self._work < most_work:
                    search = self.search("_search", index, query_string, line, header)
            except Bypass as bypass:
                search = bypass.reason
            items.append(Item(b"%s\n%s\n" % (header, line), search))
        return MultiSearch(unquote(index), tuple(items))

    def search(self, endpoint: str, index: str, query_string: str, body: bytes, header: bytes = b"") -> Search:
        """An item of an `_msearch` has a `header`."""
        pieces, literals = slots.cut(body, _MOST_WORK)
        self._work += len(literals) // _KNOWN_LITERALS_A_UNIT + 1
        key = endpoint, index, query_string, header, pieces
        if (skeleton := self._skeletons.get(key)) is None:
            check_depth(body)
            self._spend(_work_for(header, pieces, ()))
            skeleton = _skeleton_of(body, literals)
        options = tuple(map(literals.__getitem__, skeleton.options))
        template = skeleton.templates.get(options)
        if template is None:
            self._spend(_work_for(header, pieces, options))
            size = _TEMPLATE_BYTES + _BYTES_A_BYTE * (len(index) + len(query_string) + len(header) + len(body))
            try:
                template = _template_of(endpoint, index, query_string, header, body)
            except Bypass as bypass:
                log.debug("Bypass: %r", str(bypass))
                if bypass.reason is not Reason.MALFORMED:  # That may be the fault of a value.
                    self._remember(key, skeleton, options, bypass.reason, size)
                raise
            self._remember(key, skeleton, options, template, size)
        if isinstance(template, Reason):
            raise Bypass(template)
        return template.search(list(map(literals.__getitem__, skeleton.values)))

    def _spend(self, work: int) -> None:
        """On a new skeleton or a new template. Each is half of the work."""
        if work > _MOST_WORK:
            raise Bypass(Reason.TOO_LARGE, "it has too many clauses or options")
        self._work += work // 2

    def _remember(
        self, key: Hashable, skeleton: _Skeleton, options: tuple[bytes, ...], template: Template | Reason, size: int
    ) -> None:
        if size > self.maxsize:
            return
        if self.currsize + size > self.maxsize:
            self.clear()
            skeleton.templates.clear()
        self._skeletons[key], skeleton.templates[options] = skeleton, template
        self.currsize += size


def parse_search(endpoint: str, index: str, query_string: str, body: bytes) -> Search:
    """Without remembering anything, so that a `Bypass` always names its cause."""
    return Parser(0, 0).search(endpoint, index, query_string, body)


def parse_msearch(index: str, query_string: str, body: bytes) -> tuple[Item, ...]:
    return Parser(0, 0).multi_search(index, query_string, body, inf).items


def _work_for(header: bytes, pieces: tuple[bytes, ...], options: tuple[bytes, ...]) -> int:
    text = header + b"".join(pieces)
    for_structure = text.count(b",") + _WORK_AN_OBJECT * (text.count(b"{") + text.count(b"["))
    return _WORK_A_TEMPLATE + for_structure + sum(map(len, options)) // _OPTION_BYTES_A_UNIT


def _skeleton_of(body: bytes, literals: tuple[bytes, ...]) -> _Skeleton:
    slotted = slots.Slotted(decode_object(body) if body else {})
    if slotted.literal_count != len(literals) - literals.count(b""):  # Two searches could then share a key.
        raise Bypass(Reason.MALFORMED, "its literals were not found")
    return _Skeleton(slotted.positions, sorted(set(range(len(literals))).difference(slotted.positions)), {})


def _template_of(endpoint: str, index: str, query_string: str, header: bytes, body: bytes) -> Template:
    expression, parameters, bypasses = unquote(index), read_parameters(query_string), Bypasses()
    with bypasses:
        if header:
            own = msearch.parameters_in(header)
            expression = own.pop("index", expression)
            check_parameters(own, ALLOWED["item"])
            parameters |= own
        else:
            check_parameters(parameters, ALLOWED[endpoint])
    with bypasses:
        try:
            slotted = slots.Slotted(decode_object(body)).body if body else None
            template = Template(endpoint, expression, parameters, slotted)
        except (RecursionError, UnicodeEncodeError) as error:
            raise Bypass(Reason.MALFORMED, type(error).__name__) from None
    bypasses.raise_any()
    return template
