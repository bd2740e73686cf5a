"""Asks the engine for what is not computed here of a search that is otherwise composed: `suggest`, or an aggregation.

That part must be of the same state as the rest. A point in time assures that, and otherwise a reading afterwards.
"""

from dataclasses import dataclass

import msgspec
from msgspec import Raw, Struct
from msgspec.structs import replace

from sidecar.cluster.engine import ask_rewritten, is_sound, request_as
from sidecar.controls.attempts import Attempt
from sidecar.execute.bound_index import BoundIndex
from sidecar.freshness.poller import Poller
from sidecar.query.cache_status import Found
from sidecar.query.messages import Reply
from sidecar.query.strict_json import Json, decode_object, encode


class _Answer(Struct):
    aggregations: Raw = Raw()
    suggest: Raw = Raw()


@dataclass
class Remainders:
    poller: Poller

    async def add_to(self, found: Found, attempt: Attempt, first: BoundIndex) -> bool:
        """False if it cannot be had. `first` is one of the search's indices."""
        if not attempt.may_ask or (reply := await self._ask(attempt, first)) is None or not is_sound(reply):
            return False
        if 4 * reply.body.count(b'"doc_count"') > attempt.token.settings.max_buckets:  # All together may be too many.
            return False
        try:
            answer, body = msgspec.json.decode(reply.body, type=_Answer), found.reply.body[:-1]
        except (ValueError, RecursionError):  # A source in `top_hits` need not be strict JSON.
            return False
        if aggregations := bytes(answer.aggregations):
            has_others = len(attempt.remainder) < len(attempt.parts.collecting.aggregations)
            body = body[:-1] + b"," + aggregations[1:] if has_others else body + b',"aggregations":' + aggregations
        body += b',"suggest":' + answer.suggest if answer.suggest else b""
        found.reply, found.is_cheap_to_repeat = replace(found.reply, body=body + b"}"), False
        return True

    async def _ask(self, attempt: Attempt, first: BoundIndex) -> Reply | None:
        lookup, through, body = attempt.lookup, first.searcher.reader.point_in_time, _request_for(attempt)
        if through is not None and through.shards == 1 and len(attempt.members) == 1 and not first.narrowing:
            endpoint = f"_search?typed_keys={attempt.parts.parameters.get('typed_keys', 'false') or 'true'}"
            return await ask_rewritten(attempt, request_as(lookup.caller, "", endpoint, through.through(0, body)))
        if not (attempt.token.has_single_copies or lookup.search.is_pinned):
            return None
        reply, began = await attempt.search(body), attempt.clock()
        is_of_its_state = await self.poller.confirm(lookup.watch, attempt.token, lookup.at, at_once=True)
        attempt.note_wait(waited := attempt.clock() - began, waited)
        return reply if is_of_its_state else None


def _request_for(attempt: Attempt) -> bytes:
    asked = decode_object(attempt.lookup.search.body)
    aggregations = [each for each in attempt.parts.collecting.aggregations if each.name in attempt.remainder]
    names = ("suggest", "query", "min_score") if aggregations else ("suggest",)
    body: dict[str, Json] = {"size": 0} | {name: asked[name] for name in names if name in asked}
    body |= {} if attempt.parts.total_is_a_number else {"track_total_hits": False}
    if aggregations and attempt.token.may_search_concurrently:  # Without a hit, it would say `terminated_early`.
        body |= {"size": 1, "stored_fields": "_none_"}
    return encode(body | ({"aggs": {each.name: Raw(each.written) for each in aggregations}} if aggregations else {}))
