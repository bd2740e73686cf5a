"""Whether a caller's searches cost the engine enough to pay for lists, and for following the writes in between.

Searches add to the demand, and writes take from it. So under a bulk load nothing is started or followed, at no cost,
and both begin again once the index is calm.
"""

from sidecar.controls import costs
from sidecar.controls.admission import UPKEEP_MARGIN, price_of
from sidecar.freshness.tokens import ChangeToken
from sidecar.freshness.watch import Watch

# However long a load was, this much calm traffic makes up for it.
_MOST_DEBT = 2.0


class Demand:
    def __init__(self, token: ChangeToken, now: float) -> None:
        self.token, self._writes, self.used_at = token, token.writes, now
        self.seconds = 0.0
        self.has_seen_writes = False
        self.abandoned = b"", 0
        """A group of the shared store, with the generation at which it was given up."""

    def note_change(self, token: ChangeToken, watch: Watch, *, is_followed: bool) -> None:
        """Where lists die at a write, only the searches since then count."""
        cost = price_of(UPKEEP_MARGIN * costs.of_following(abs(token.writes - self._writes)), watch)
        kept = min(max(self.seconds, 0), price_of(costs.of_listing(token.documents), watch) + 2 * cost)
        self.seconds = max(kept - cost, -_MOST_DEBT) if is_followed else 0
        self.token, self._writes, self.has_seen_writes = token, token.writes, True
