"""Loads a module of kernels in a thread, so that the proxy serves while they compile."""

import logging
import threading
from collections.abc import Callable
from typing import Generic, TypeVar

log = logging.getLogger(__name__)

T = TypeVar("T")

# Numba compiles one function at a time anyway, and importing it from two threads at once can fail.
_one_at_a_time = threading.Lock()


class Compiler(Generic[T]):
    def __init__(self, name: str, load: Callable[[], T]) -> None:
        self.result: T | None = None
        self._name, self._load = name, load
        self._thread = threading.Thread(target=self._run, name="compiler", daemon=True)

    @property
    def is_running(self) -> bool:
        return self._thread.is_alive()

    def start(self) -> None:
        if self._thread.ident is None:
            self._thread.start()

    def _run(self) -> None:
        try:
            with _one_at_a_time:
                self.result = self._load()
        except Exception:
            log.exception("The kernels for %s cannot be compiled, so the engine does that.", self._name)
