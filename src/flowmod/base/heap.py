"""Settings of glibc's allocator. With any other C library they do nothing."""

import ctypes
import functools
import platform
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_ARENA_MAX = -1, -3, -8  # from glibc's malloc.h


@functools.cache
def _glibc() -> ctypes.CDLL | None:
    return ctypes.CDLL(None) if sys.platform == "linux" and platform.libc_ver()[0] == "glibc" else None


def share_one_heap() -> None:
    """glibc gives each thread a heap of its own. Python's threads take turns, so one is enough."""
    if glibc := _glibc():
        glibc.mallopt(_M_ARENA_MAX, 1)


def keep_freed_memory() -> None:
    """Or each batch's arrays are faulted in anew. The sizes are the most that glibc would choose itself."""
    if glibc := _glibc():
        glibc.mallopt(_M_MMAP_THRESHOLD, 32 << 20)
        glibc.mallopt(_M_TRIM_THRESHOLD, 64 << 20)


def release_freed_memory() -> None:
    """glibc keeps it, which on a city is a hundred megabytes in each process."""
    if glibc := _glibc():
        glibc.malloc_trim(0)
