"""Whether a caller's searches cost the engine enough to pay for lists, and for following the writes in between.

Searches add to the demand, and writes take from it. So under a bulk load nothing is started or followed, at no cost,
and both begin again once the index is calm.
"""

from sidecar.freshness.tokens import ChangeToken

# What the engine spends, as measured. To start: a few requests, and listing each document.
_START_SECONDS = 0.003
_SECONDS_A_DOCUMENT = 2e-6
# To follow: about ten requests a refresh, and the terms of each new document.
_REFRESH_SECONDS = 0.015
_SECONDS_A_WRITE = 4e-4
# Composing saves about half of what a search costs, so searches must bring in twice what following takes.
_MARGIN = 2
# However long a load was, this much calm traffic makes up for it.
_MOST_DEBT = 2.0


class Demand:
    def __init__(self, token: ChangeToken, now: float) -> None:
        self.token, self._writes, self.used_at = token, token.writes, now
        self.seconds = 0.0
        self.has_seen_writes = False
        self.abandoned = b"", 0
        """A group of the shared store, with the generation at which it was given up."""

    def note_change(self, token: ChangeToken, *, is_followed: bool) -> None:
        """Where lists die at a write, only the searches since then count."""
        cost = _MARGIN * following_seconds(abs(token.writes - self._writes))
        kept = min(max(self.seconds, 0), start_seconds(token) + 2 * cost)
        self.seconds = max(kept - cost, -_MOST_DEBT) if is_followed else 0
        self.token, self._writes, self.has_seen_writes = token, token.writes, True


def start_seconds(token: ChangeToken) -> float:
    return _START_SECONDS + _SECONDS_A_DOCUMENT * token.documents


def following_seconds(writes: int) -> float:
    return _REFRESH_SECONDS + _SECONDS_A_WRITE * writes
