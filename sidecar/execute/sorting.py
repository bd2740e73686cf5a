"""The first matches by a sort, of one index or of several. Importing this takes numba."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from msgspec import Raw
from numpy.typing import NDArray

from sidecar.execute.bound_index import BoundIndex, EngineTraits
from sidecar.execute.matches import Matches, check_scores_are_apart, shard_numbers
from sidecar.execute.outcome import Collected, Outcome, spelt
from sidecar.execute.sort_keys import ColumnKey, Ranks
from sidecar.index.postings.lists import Docs
from sidecar.query.parts import UNTRACKED, Parts
from sidecar.query.refusal import Obstacle, Refusal
from sidecar.query.sorts import SCRIPT_FIELD
from sidecar.query.strict_json import encode
from sidecar.query.values import Value, sort_value_of

# For a sort that has the score among its keys: how many documents are ranked beyond the page, to order its ties.
_MAX_TIED = 200
# Sorting a match costs about as much as passing over this many postings.
_POSTINGS_A_VALUE = 4
# So many more than are needed are quicker to sort than to narrow down.
_FEW = 40
_UNTIE = 'End its `sort` with a field that differs in every document, as in `"sort": [{"date": "desc"}, "sku"]`.'

Keys = Sequence[ColumnKey | None]
"""None stands for the score."""


class _Candidates(NamedTuple):
    """One index's first, and those that tie with the last of them."""

    docs: Docs
    scores: NDArray[np.float32] | None
    total: int
    max_score: NDArray[np.float32]


class TopSorted:
    def __init__(
        self, parts: Parts, indices: Sequence[BoundIndex], engine: EngineTraits, *, may_stop_early: bool
    ) -> None:
        self._asked, self._indices, self._engine = parts.collecting, indices, engine
        self._keys = [
            [ColumnKey(key, each) if key.has_column else None for key in self._asked.sort] for each in indices
        ]
        fields = [key.field for key in self._keys[0] if key]
        # To sort by a date, or in Elasticsearch with no need of scores, the engine may take segments out of order.
        is_in_order = engine.is_opensearch and all(field.type != "date" for field in fields)
        self._has_stable_ties = engine.has_stable_ties or is_in_order
        self._may_stop_early = may_stop_early and len(self._asked.sort) == 1 and fields[0].type != "keyword"
        self._shows_scores = self._asked.tracks_scores or len(fields) < len(self._asked.sort)
        self._has_several_shards = sum(len(each.shards) for each in indices) > 1

    def collect(self, every: Sequence[Matches], start: int, depth: int) -> Collected:
        found = [self._candidates(each, keys, depth) for each, keys in zip(every, self._keys, strict=True)]
        total, docs = sum([each.total for each in found]), np.concatenate([each.docs for each in found])
        if self._may_stop_early and self._asked.after:
            raise Refusal(Obstacle.UNCERTAIN, "the engine may count only the matches after `search_after`")
        best = np.concatenate([each.max_score for each in found])
        max_score = self._max_score(best) if len(best) else None
        if not len(docs):
            return Collected(docs, [], max_score, total)
        scores = (
            np.concatenate([each.scores for each in found if each.scores is not None]) if self._shows_scores else None
        )
        shards = shard_numbers(every, [each.docs for each in found])
        if scores is not None and len(every) > 1 and None in self._keys[0]:
            check_scores_are_apart(every, scores, shards % len(every), len(scores))
        ranks, values = self._ranks(found, scores)
        in_shard = np.concatenate([each.ids.ranks_of(own.docs) for each, own in zip(every, found, strict=True)])
        is_stable = self._has_stable_ties and not (self._may_stop_early and total > max(self._asked.tracked, depth))
        order = self._order(ranks, shards, in_shard, depth, has_stable_ties=is_stable)
        shown = [b"null"] * len(order) if scores is None else spelt(scores[order])
        places = order[start:]
        by_key = [
            key.written(key.values_at(own[places]) if held is None else [held[place] for place in places.tolist()])
            if key
            else list(map(Raw, shown[start:]))
            for key, own, held in zip(self._keys[0], ranks, values, strict=True)
        ]
        sorts = [b',"sort":' + encode(each) for each in zip(*by_key, strict=True)]
        owners = (shards[order] % len(every)).tolist() if len(every) > 1 else None
        return Collected(docs[order], shown, max_score, total, owners, sorts)

    def _candidates(self, matches: Matches, keys: Keys, depth: int) -> _Candidates:
        for key in keys:
            if key and key.field.type == "date" and not key.field.is_plain:
                matches.spend(_POSTINGS_A_VALUE * len(matches.hits()))
                key.check_dates_can_be_printed(matches.hits())
        among = self._after(matches, keys) if self._asked.after else None
        if keys[0] is None and matches.plan.constant is None:
            best = self._best_with_ties(matches, depth, among)
            docs, scores, total = best.docs, best.scores, best.total if among is None else len(matches.hits())
        else:
            docs, scores, total = matches.hits() if among is None else among, None, len(matches.hits())
            matches.spend(_POSTINGS_A_VALUE * total)
            is_scored = None in keys and matches.plan.constant is None
            leading = list(filter(None, keys[: keys.index(None)] if is_scored else keys))
            docs = _first_by(leading, docs, depth + 1, None if is_scored else matches)
        if scores is None and self._shows_scores:
            if len(docs) > depth + _MAX_TIED and matches.plan.constant is None:
                raise Refusal(Obstacle.COSTLY)
            best = matches.best(len(docs) or 1, UNTRACKED, among=docs)
            docs, scores = best.docs, best.scores
        has_max = self._asked.tracks_scores or keys[0] is None
        is_first = keys[0] is None and among is None and scores is not None
        top = scores if is_first and scores is not None else matches.best(1, UNTRACKED).scores if has_max else None
        return _Candidates(docs, scores, total, np.empty(0, np.float32) if top is None else top[:1])

    def _after(self, matches: Matches, keys: Keys) -> Docs:
        """The hits that come after the values of `search_after`."""
        docs = matches.hits()
        matches.spend(_POSTINGS_A_VALUE * len(docs) * len(keys))
        is_after, is_equal = np.zeros(len(docs), np.bool_), np.ones(len(docs), np.bool_)
        for key, literal in zip(keys, map(matches.tester.literal, self._asked.after), strict=True):
            if key is None and not matches.has_sure_scores:
                raise Refusal(Obstacle.UNCERTAIN)
            if key is None:
                score = np.array([sort_value_of(literal, SCRIPT_FIELD)], np.float32)
                ranks, after = _falling(matches.scores_of(docs)), _falling(score.clip(0))[0] + (score[0] < 0)
            else:
                ranks, after = key.ranks(docs), key.rank_after(literal)
            is_after |= is_equal & (ranks > after)
            is_equal &= ranks == after
        return docs[is_after]

    def _best_with_ties(self, matches: Matches, depth: int, among: Docs | None) -> Outcome:
        for beyond in (1, _MAX_TIED):
            best = matches.best(depth + beyond, self._asked.tracked, among=among)
            if len(best.docs) < depth + beyond or best.scores[-1] < best.scores[depth - 1]:
                return best
        raise Refusal(Obstacle.COSTLY)

    def _ranks(
        self, found: Sequence[_Candidates], scores: NDArray[np.float32] | None
    ) -> tuple[list[Ranks], list[list[Value | None] | None]]:
        """By key. Several indices have no codes in common, so then it also gives the values."""
        ranks, values = list[Ranks](), list[list[Value | None] | None]()
        for keys in zip(*self._keys, strict=True):
            own = [(key, key.ranks(each.docs)) for key, each in zip(keys, found, strict=True) if key]
            values.append([each for key, some in own for each in key.values_at(some)] if len(own) > 1 else None)
            if not own:
                assert scores is not None
                ranks.append(_falling(scores))
            else:
                ranks.append(own[0][1] if values[-1] is None else own[0][0].common_ranks(values[-1]))
        return ranks, values

    def _order(
        self, ranks: Sequence[Ranks], shards: NDArray[np.intp], in_shard: Docs, depth: int, *, has_stable_ties: bool
    ) -> NDArray[np.intp]:
        """The places of the first `depth`. Raises `Refusal` if the engine may break a tie among them otherwise."""
        order = np.lexsort([in_shard.astype(np.int64), shards, *reversed(ranks)])
        if has_stable_ties and not (self._has_several_shards and self._keys[0][0]):
            return order[:depth]
        ties_with_next = np.logical_and.reduce([np.diff(each[order]) == 0 for each in ranks])
        if not has_stable_ties and ties_with_next[depth - 1 : depth].any():
            raise Refusal(Obstacle.UNCERTAIN, "hits tie at the end of its page, and the engine may take either", _UNTIE)
        ends = np.flatnonzero(~ties_with_next[depth - 1 :])
        end = depth - 1 + ends[0] if len(ends) else len(order)
        if self._keys[0][0] and (ties_with_next & (np.diff(shards[order]) != 0))[:end].any():
            order = np.lexsort([in_shard.astype(np.int64), self._places_of_shards[shards], *reversed(ranks)])
        return order[:depth]

    @cached_property
    def _places_of_shards(self) -> NDArray[np.intp]:
        """By their numbers. OpenSearch first orders them by their first value, and breaks ties in that order."""
        count, firsts = len(self._indices), dict[int, Value | None]()
        places = np.arange(count * max(each.ids.shards for each in self._indices))
        for number, (index, (key, *_)) in enumerate(zip(self._indices, self._keys, strict=True)):
            if key and self._engine.is_opensearch and key.field is not SCRIPT_FIELD:
                firsts |= {shard * count + number: key.first_value_on(shard) for shard in index.shards}
        numbers = sorted(firsts)
        valued = [each for each in numbers if firsts[each] is not None]
        valued.sort(key=firsts.__getitem__, reverse=self._asked.sort[0].is_descending)  # type: ignore[arg-type]
        places[[*valued, *(each for each in numbers if firsts[each] is None)]] = numbers
        return places

    def _max_score(self, scores: NDArray[np.float32]) -> bytes | None:
        """Versions differ in whether a sort by the score first shows it."""
        shows = self._asked.tracks_scores or self._engine.shows_max_score
        if shows is None or (shows and self._asked.after and self._keys[0][0] is None):
            raise Refusal(Obstacle.NOT_YET if shows is None else Obstacle.UNCERTAIN)
        return spelt(scores[[scores.argmax()]])[0] if shows else None


def _first_by(keys: Sequence[ColumnKey], docs: Docs, depth: int, in_order: Matches | None) -> Docs:
    """The first `depth`, and those that tie with the last. With `in_order`, only each shard's first of those."""
    sure = []
    for key in keys:
        if len(docs) <= depth + _FEW:
            break
        ranks = key.ranks(docs)
        last = np.partition(ranks, depth - 1)[depth - 1]
        sure.append(docs[ranks < last])
        docs, depth = docs[ranks == last], depth - len(sure[-1])
    if in_order is not None and len(docs) > depth + _FEW:
        ids, shards = in_order.ids, in_order.ids.shards_of(docs)
        own = (ids.ranks_of(docs[shards == shard]) for shard in in_order.index.shards)
        firsts = [np.partition(each, depth)[:depth] if len(each) > depth else each for each in own]
        docs = ids.at_ranks(np.concatenate(firsts))
    return np.sort(np.concatenate([*sure, docs])) if sure or in_order else docs


def _falling(scores: NDArray[np.float32]) -> Ranks:
    return -scores.view(np.uint32).astype(np.int64)
