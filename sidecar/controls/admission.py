"""Callers share nothing, so each one's lists and documents cost the engine anew, and take from the same budgets."""

from collections.abc import Iterable

from sidecar.freshness.lookups import Lookup

# For each other caller that has been admitted, a caller's searches must have cost the engine so much more.
_SECONDS_AN_OTHER = 0.02
_IN_USE_SECONDS = 60
# A local answer saves about half of what a search costs, so searches must bring in twice what proofs take.
_UPKEEP_MARGIN = 2


def crowd_seconds(others_used_at: Iterable[float], now: float) -> float:
    """So of many callers that each search a few times, only a few are ever admitted."""
    return _SECONDS_AN_OTHER * sum(now - used_at < _IN_USE_SECONDS for used_at in others_used_at)


def with_search(demand: float, seconds: float, lookup: Lookup) -> float:
    """Adds a search's engine time to the demand, less the proofs of rights that holding anything for it would take.

    So a caller who searches too seldom to pay for those is never admitted, however long that goes on.
    """
    return max(demand + seconds * (1 - _UPKEEP_MARGIN * lookup.upkeep), min(demand, 0))


def may_start(lookup: Lookup) -> bool:
    """For what is due. It waits for a proof, unless proofs fail, since it would otherwise last only one recheck."""
    lookup.needs_proofs = True
    return lookup.is_proved or lookup.rights.failures > 0
