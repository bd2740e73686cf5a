"""How loops over postings and text are compiled. Importing this takes numba, which is slow to load."""

import inspect
import logging
from collections.abc import Callable
from contextlib import suppress
from hashlib import blake2b
from pathlib import Path
from typing import Any, ClassVar, TypeVar, cast

from numba import njit
from numba.core.caching import CompileResultCacheImpl, FunctionCache, InTreeCacheLocator
from numba.core.dispatcher import Dispatcher

log = logging.getLogger(__name__)

F = TypeVar("F", bound=Callable[..., Any])


class _ReadOnlyFolder(InTreeCacheLocator):  # type: ignore[misc]
    """Numba passes over a folder that it cannot write to, although an image has its compiled kernels there."""

    def ensure_cache_path(self) -> None:
        pass


class _Folders(CompileResultCacheImpl):  # type: ignore[misc]
    _locator_classes: ClassVar = [*CompileResultCacheImpl._locator_classes, _ReadOnlyFolder]


class _Cache(FunctionCache):  # type: ignore[misc]
    """A fault in its files costs a compilation. With numba's own cache, the kernel would fail."""

    _impl_class = _Folders

    def load_overload(self, signature: object, context: object) -> object:
        try:
            return super().load_overload(signature, context)
        except Exception as error:  # Unpickling a damaged file can raise anything.
            log.info("A kernel in %s cannot be read, and is compiled again: %r", self.cache_path, error)
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: object, compiled: object) -> None:
        try:
            super().save_overload(signature, compiled)
        except Exception as error:  # It reads the index first.
            log.info("A kernel cannot be saved in %s, so the next start compiles it too: %r", self.cache_path, error)


def kernel(function: F, *, checks_bounds: bool = False) -> F:
    """Compiled at its first call, and run without the GIL."""
    # Numba's cache goes by this name, and would miss a change in the steps that it takes from other files.
    steps = [each.py_func for each in function.__globals__.values() if isinstance(each, Dispatcher)]
    folders = {Path(inspect.getfile(each)).parent for each in (function, *steps)}
    sources = (file.read_bytes() for folder in sorted(folders) for file in sorted(folder.glob("*.py")))
    function.__qualname__ += "_" + blake2b(b"".join(sources), digest_size=4).hexdigest()
    compiled = njit(nogil=True, error_model="numpy", boundscheck=checks_bounds)(function)
    compiled._cache = _Cache(function)  # All that `cache=True` does, which takes no class.
    return cast(F, compiled)


def inlined(function: F) -> F:
    """A short step of a kernel. It is compiled once for all callers, also for those that count no references."""
    options = {"_nrt": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, njit(nogil=True, error_model="numpy", forceinline=True, **options)(function))


def step(function: F) -> F:
    """A longer step, which is compiled once and called. It can allocate nothing, and so counts no references."""
    options = {"_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, njit(nogil=True, error_model="numpy", **options)(function))


def checked_kernel(function: F) -> F:
    """For users' text. An index outside an array raises `IndexError`."""
    return kernel(function, checks_bounds=True)


def checked(function: F, *, is_inlined: bool = False) -> F:
    """A step of a checked kernel. It can allocate nothing, and so need not count references to its arrays."""
    options = {"boundscheck": True, "_nrt": False, "no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    return cast(F, njit(nogil=True, error_model="numpy", forceinline=is_inlined, **options)(function))


def checked_inlined(function: F) -> F:
    """For a step that is taken at each character or token."""
    return checked(function, is_inlined=True)
