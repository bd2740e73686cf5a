"""Gives freed memory back to the system.

Threads build large arrays, and glibc keeps what each thread has freed. Left alone, that grows to as much as is in use.
"""

import asyncio
import ctypes
import gc
import platform

_TRIM_EVERY = 10
# The options of `mallopt`. Setting one stops glibc from raising both by itself, to 64 MB for each thread.
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
# Smaller blocks, such as a page of long documents, are reused with no page faults.
_OWN_MAPPING_BYTES = 4 << 20


async def keep_trimming() -> None:
    libc = ctypes.CDLL(None) if platform.libc_ver()[0] == "glibc" else None
    if libc is not None:
        libc.mallopt(_M_MMAP_THRESHOLD, _OWN_MAPPING_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, 2 * _OWN_MAPPING_BYTES)
    while True:
        await asyncio.sleep(_TRIM_EVERY)
        gc.collect(0)  # Python counts objects, not bytes, and a few in a cycle may hold large arrays.
        if libc is not None:
            await asyncio.to_thread(libc.malloc_trim, 0)
