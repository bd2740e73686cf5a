"""Callers share nothing, so each one's lists and documents cost the engine anew, and take from the same budgets."""

from collections.abc import Iterable

# For each other caller that has been admitted, a caller's searches must have cost the engine so much more.
_SECONDS_AN_OTHER = 0.02
_IN_USE_SECONDS = 60


def crowd_seconds(others_used_at: Iterable[float], now: float) -> float:
    """So of many callers that each search a few times, only a few are ever admitted."""
    return _SECONDS_AN_OTHER * sum(now - used_at < _IN_USE_SECONDS for used_at in others_used_at)
