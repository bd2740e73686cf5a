"""The one rule for loading documents, listing them, reading a column, following and renewing.

Each starts once the searches that it would serve have cost the engine as much as it will. What they have cost is called
its demand. Callers share nothing, so each one's work costs the engine anew, and takes from the same budgets.
"""

from collections.abc import Iterable

from sidecar.freshness.lookups import Lookup
from sidecar.freshness.watch import Watch

# For each other caller that has been admitted, a caller's searches must have cost the engine so much more.
_SECONDS_AN_OTHER = 0.02
_IN_USE_SECONDS = 60
UPKEEP_MARGIN = 2
"""A local answer saves about half of what a search costs, so searches must bring in twice what any upkeep takes."""


def price_of(cost: float, watch: Watch) -> float:
    """The demand that work of this cost takes."""
    return cost * watch.rules.payback


def is_paid(demand: float, cost: float, watch: Watch) -> bool:
    return demand >= price_of(cost, watch)


def is_admitted(demand: float, cost: float, others_used_at: Iterable[float], lookup: Lookup) -> bool:
    """For work that starts to hold something for a caller, beside those for whom such is held already.

    So of many callers that each search a few times, only a few are ever admitted. What is paid for then waits for a
    proof of the caller's rights, unless proofs fail, since it would otherwise last only one recheck.
    """
    if not is_paid(demand, cost, lookup.watch):
        return False
    others = sum(lookup.at - used_at < _IN_USE_SECONDS for used_at in others_used_at)
    if not is_paid(demand, cost + _SECONDS_AN_OTHER * others, lookup.watch):
        return False
    lookup.needs_proofs = True
    return lookup.is_proved or lookup.rights.failures > 0


def with_search(demand: float, seconds: float, lookup: Lookup) -> float:
    """Adds a search's engine time to the demand, less the proofs of rights that holding anything for it would take.

    So a caller who searches too seldom to pay for those is never admitted, however long that goes on.
    """
    proofs = price_of(UPKEEP_MARGIN * lookup.upkeep * seconds, lookup.watch)
    return max(demand + seconds - proofs, min(demand, 0))
