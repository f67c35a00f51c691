"""The C library's allocator. Only glibc's is tuned; with any other, these functions do nothing."""

import ctypes
import os
import platform

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # from malloc.h


def keep_freed_memory() -> None:
    """Lets each step of a network work in the memory that the step before it freed.

    XLA allocates that anew for each step, and glibc would map and clear it page by page. Only the
    main heap can hold a block so large, so this must come before JAX starts its threads. It
    changes the whole process, and gives way to any allocator setting in the environment.
    """
    chosen = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if _is_glibc() and not chosen:
        for option, value in {_M_ARENA_MAX: 1, _M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: -1}.items():
            ctypes.CDLL(None).mallopt(option, value)


def return_freed_memory() -> None:
    """To the system. Compiling leaves hundreds of megabytes behind, in pieces too small to use."""
    if _is_glibc():
        ctypes.CDLL(None).malloc_trim(0)


def _is_glibc() -> bool:
    return platform.system() == "Linux" and platform.libc_ver()[0] == "glibc"
