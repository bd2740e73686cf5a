"""How many writes have passed through. Workers share the counts in memory, so each sees the others' at once."""

from array import array

from sidecar.query.routes import Effect

CELLS_A_WORKER = 3


class Signals:
    """Each worker writes only its own cells, so no lock is needed."""

    def __init__(self, cells: memoryview | None = None, worker: int = 0) -> None:
        cells = cells if cells is not None else memoryview(array("Q", [0] * CELLS_A_WORKER))
        self.writes, self.other_writes, self.unseen_writes = (
            cells[kind::CELLS_A_WORKER] for kind in range(CELLS_A_WORKER)
        )
        """Any; those that are not only of documents; and those that move no token. Each is read with `sum`."""
        self._worker = worker

    def note(self, effect: Effect) -> None:
        self.unseen_writes[self._worker] += effect is Effect.UNSEEN
        self.other_writes[self._worker] += effect is not Effect.DOCUMENTS
        self.writes[self._worker] += 1
