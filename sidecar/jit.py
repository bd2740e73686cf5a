"""How loops over postings and text are compiled. Importing this takes numba, which is slow to load."""

import inspect
from collections.abc import Callable
from hashlib import blake2b
from pathlib import Path
from typing import Any, TypeVar, cast

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F, *, checks_bounds: bool = False) -> F:
    """Compiled at its first call, and run without the GIL."""
    # Numba's cache goes by this name, and would miss a change in the files beside the function's own.
    sources = (file.read_bytes() for file in sorted(Path(inspect.getfile(function)).parent.glob("*.py")))
    function.__qualname__ += "_" + blake2b(b"".join(sources), digest_size=4).hexdigest()
    try:
        return cast(F, njit(nogil=True, cache=True, error_model="numpy", boundscheck=checks_bounds)(function))
    except RuntimeError:  # No folder can be written to, so every start compiles it.
        return cast(F, njit(nogil=True, error_model="numpy", boundscheck=checks_bounds)(function))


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
