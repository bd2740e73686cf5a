"""From a request to a `Search`, or to the reason why it is not understood. Each template is remembered."""

import logging
from collections.abc import Hashable
from typing import NamedTuple
from urllib.parse import unquote

from sidecar.search import msearch, slots
from sidecar.search.bypass import Bypass, Reason
from sidecar.search.callers import Caller
from sidecar.search.messages import Request
from sidecar.search.msearch import Item, MultiSearch
from sidecar.search.parameters import ALLOWED, check_parameters, read_parameters
from sidecar.search.routes import Route
from sidecar.search.strict_json import decode_object, gunzip
from sidecar.search.templates import Search, Template

log = logging.getLogger(__name__)

# What Python spends on a template: a fixed part, and a multiple of its request's size.
_TEMPLATE_BYTES = 4000
_BYTES_A_BYTE = 30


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

    def multi_search(self, index: str, query_string: str, body: bytes) -> MultiSearch:
        check_parameters(read_parameters(query_string), ALLOWED["_msearch"])
        items = []
        for header, line in msearch.pairs_of_lines(body):
            try:
                search: Search | Reason = self.search("_search", index, query_string, line, header)
            except Bypass as bypass:
                search = bypass.reason
            items.append(Item(b"%s\n%s\n" % (header, line), search))
        return MultiSearch(unquote(index), tuple(items))

    def search(self, endpoint: str, index: str, query_string: str, body: bytes, header: bytes = b"") -> Search:
        """An item of an `_msearch` has a `header`."""
        pieces, literals = slots.cut(body)
        key = endpoint, index, query_string, header, pieces
        skeleton = self._skeletons.get(key) or _skeleton_of(body, literals)
        options = tuple(map(literals.__getitem__, skeleton.options))
        template = skeleton.templates.get(options)
        if template is None:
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
    return Parser(0, 0).multi_search(index, query_string, body).items


def _skeleton_of(body: bytes, literals: tuple[bytes, ...]) -> _Skeleton:
    slotted = slots.Slotted(decode_object(body) if body else {})
    if slotted.literal_count != len(literals) - literals.count(b""):  # Two searches could then share a key.
        raise Bypass(Reason.MALFORMED, "its literals were not found")
    return _Skeleton(slotted.positions, sorted(set(range(len(literals))).difference(slotted.positions)), {})


def _template_of(endpoint: str, index: str, query_string: str, header: bytes, body: bytes) -> Template:
    expression, parameters = unquote(index), read_parameters(query_string)
    if header:
        own = msearch.parameters_in(header)
        expression = own.pop("index", expression)
        check_parameters(own, ALLOWED["item"])
        parameters |= own
    else:
        check_parameters(parameters, ALLOWED[endpoint])
    try:
        return Template(endpoint, expression, parameters, slots.Slotted(decode_object(body)).body if body else None)
    except (RecursionError, UnicodeEncodeError) as error:
        raise Bypass(Reason.MALFORMED, type(error).__name__) from None
