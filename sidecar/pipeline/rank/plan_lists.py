"""The lists of one search: those that are held, those that must be empty, and the rest from the engine."""

from collections.abc import Sequence

from sidecar.controls.attempts import Attempt
from sidecar.index.columns.loader import ColumnLoader
from sidecar.index.list_store import ListStore
from sidecar.index.postings.lists import EMPTY, TermList
from sidecar.index.scheduling import Scheduler
from sidecar.index.shared.lists import SharedLists
from sidecar.index.snapshots import Snapshot
from sidecar.query.plans import NO_MATCHES, Leaf, Plan

# Terms whose rarest has more postings are likely to meet somewhere, and looking would hold the event loop.
_MOST_INTERSECTED = 20_000


class PlanLists:
    def __init__(self, lists: ListStore, shared: SharedLists, scheduler: Scheduler, columns: ColumnLoader) -> None:
        self._lists, self._shared, self._scheduler, self._columns = lists, shared, scheduler, columns

    async def get(
        self, attempt: Attempt, snapshot: Snapshot, plan: Plan, others: Sequence[Leaf]
    ) -> dict[Leaf, TermList] | None:
        """Those of the plan and these others. None if one cannot be had at once."""
        leaves = (*plan.leaves, *others) if others else plan.leaves
        held = self._lists.get_all(snapshot, leaves)
        if not (missing := [leaf for leaf in leaves if leaf not in held]):
            return held
        held |= await self._shared.copy(snapshot, missing)
        useful = await self._rule_out(attempt, snapshot, plan, held)
        if missing := [leaf for leaf in missing if leaf not in held]:
            before, wanted = attempt.cost, list(dict.fromkeys(missing + useful))
            held |= await self._scheduler.in_place(attempt, snapshot, wanted)
            if any(leaf not in plan.phrases and leaf not in plan.keywords for leaf in wanted):
                attempt.count_as_investment(before)
        return held if not snapshot.is_dead and all(map(held.__contains__, missing)) else None

    async def _rule_out(
        self, attempt: Attempt, snapshot: Snapshot, plan: Plan, held: dict[Leaf, TermList]
    ) -> list[Leaf]:
        """Adds the lists that must be empty. Gives the missing terms that could have shown that of others."""
        held[NO_MATCHES], useful = EMPTY, []
        for phrase, terms in plan.phrases.items():
            if phrase not in held:
                known = self._lists.get_all(snapshot, terms)
                known |= await self._shared.copy(snapshot, [term for term in terms if term not in known])
                if _are_disjoint(list(known.values())):
                    held[phrase] = EMPTY
                else:
                    useful += [term for term in terms if term not in known and snapshot.is_quick_to_fetch(term)]
        with_columns = {field for field, _ in plan.keywords.values() if snapshot.schema.value_fields[field].has_column}
        columns = self._columns.held(attempt, snapshot, with_columns)
        for leaf, (field, text) in plan.keywords.items():
            # A mask hashes a column's values, but then it also hides the field's terms.
            if field in columns and not columns[field].has(text):
                held.setdefault(leaf, EMPTY)
        return useful


def _are_disjoint(lists: Sequence[TermList]) -> bool:
    """Whether it is sure that no document is in all of them."""
    complete = sorted((each for each in lists if each.floor is None), key=lambda each: each.length)
    if not complete or complete[0].length > _MOST_INTERSECTED:
        return False
    common = complete[0].docs
    for each in complete[1:]:
        common = common[each.contains(common)]
    return not len(common)
