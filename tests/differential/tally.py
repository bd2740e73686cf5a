"""What trials have shown: the wrong answers, and how the others were made."""

import json
from collections import Counter
from dataclasses import asdict, dataclass

# Of all answers: from any store, and by each technique. With fewer, agreement would show little.
_LEAST_SHARES = {"": 0.35, "composed": 0.1, "result": 0.05, "prefetched": 0.01, "snippets": 0.002}


@dataclass(frozen=True)
class WrongAnswer:
    seed: int
    oddities: list[str]
    number: int
    """Among its trial's answers."""
    place: str
    served: str
    is_during_a_write: bool
    """Then it is not the engine's answer from before the write either."""
    search: object
    sidecar: str
    engine: str
    history: list
    """Of the index and the cluster's settings."""

    def __str__(self):
        return json.dumps(asdict(self))


class Tally:
    def __init__(self):
        self.served, self.wrong, self.trials = Counter(), [], 0

    def share_local(self, technique=""):
        local = (
            count for way, count in self.served.items() if way.startswith(("hit", "fwd=partial")) and technique in way
        )
        return sum(local) / max(self.served.total(), 1)

    def failures(self):
        few = [name or "any technique" for name, least in _LEAST_SHARES.items() if self.share_local(name) < least]
        return [*map(str, self.wrong), *(f"too few answers by {name}: {dict(self.served)}" for name in few)]
