import os
import platform
import subprocess
import sys

import pytest

pytestmark = pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="only glibc is tuned")

# XLA allocates in threads of its own, so this does too. It prints the page faults of the last
# round, and the megabytes that the process holds before and after returning memory.
PROGRAM = """
import resource, sys
from concurrent.futures import ThreadPoolExecutor
from iqa_jax import heap

def faults():
    before = resource.getrusage(resource.RUSAGE_SELF).ru_minflt
    b"x" * 2**27
    return resource.getrusage(resource.RUSAGE_SELF).ru_minflt - before

def held():
    return int(open("/proc/self/statm").read().split()[1]) * resource.getpagesize() // 2**20

heap.keep_freed_memory()
with ThreadPoolExecutor(1) as pool:
    print([pool.submit(faults).result() for _ in range(3)][-1], held())
heap.return_freed_memory()
print(held())
"""


def measure(**settings):
    plain = {k: v for k, v in os.environ.items() if not k.startswith(("MALLOC_", "GLIBC_"))}
    output = subprocess.check_output([sys.executable, "-c", PROGRAM], env=plain | settings)
    return map(int, output.split())


def test_freed_memory_is_used_again_until_it_is_returned():
    faults, before, after = measure()
    assert faults < 20
    assert before - after > 100


def test_the_users_own_allocator_settings_win():
    faults, before, after = measure(MALLOC_ARENA_MAX="4")
    assert faults >= 64  # of the largest pages
    assert before - after < 20
