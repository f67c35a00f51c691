"""The C library's allocator. Only glibc's is tuned; with any other, these functions do nothing."""

import ctypes
import os
import platform
import warnings

from iqa_jax.devices import expects_accelerator
from iqa_jax.runtime import jax_has_started

_M_TRIM_THRESHOLD, _M_MMAP_MAX, _M_ARENA_MAX = -1, -4, -8  # from malloc.h


def keep_freed_memory() -> None:
    """Makes training on a CPU as quick as it is under the command. Call it before JAX starts.

    XLA allocates a step's working memory anew each time, and glibc would map and clear it page by
    page. After this call, each step works in the memory that the step before it freed. Only the
    main heap can hold a block so large, so the call must come before JAX's first computation starts
    its threads; a later one warns. It changes the whole process, which may then hold more memory.
    It gives way to any `MALLOC_` variable in the environment, and does nothing without glibc.
    Nor does it where JAX has an accelerator: the threads that feed one would queue for that heap.
    """
    chosen = any(name.startswith(("MALLOC_", "GLIBC_TUNABLES")) for name in os.environ)
    if _is_glibc() and not chosen and not expects_accelerator():
        if jax_has_started():
            warnings.warn("Call keep_freed_memory() before JAX computes anything.", stacklevel=2)
        for option, value in {_M_ARENA_MAX: 1, _M_MMAP_MAX: 0, _M_TRIM_THRESHOLD: -1}.items():
            ctypes.CDLL(None).mallopt(option, value)


def return_freed_memory() -> None:
    """To the system. Compiling leaves hundreds of megabytes behind, in pieces too small to use."""
    if _is_glibc():
        ctypes.CDLL(None).malloc_trim(0)


def _is_glibc() -> bool:
    return platform.system() == "Linux" and platform.libc_ver()[0] == "glibc"
