"""What a ranking kernel gives."""

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from sidecar.composition.lists import Docs


class TooMuchWork(Exception):
    pass


class Outcome(Struct, frozen=True, gc=False):
    docs: Docs
    """The best, as far as the lists show."""
    scores: NDArray[np.float32]
    total: int
    """Exact up to the number that was to be tracked. Above that, only some larger number."""
    is_proved: bool
    """Whether the set, the order and the scores are certain."""
    contenders: Docs | None = None
    """If truncated lists leave that open: a few documents, ascending, that the best are sure to be among."""
