"""What to settle before JAX starts on an accelerator, and what to say if it finds none."""

import functools
import importlib.util
import os
import sys
from pathlib import Path

from iqa_jax.errors import UsageError
from iqa_jax.runtime import jax_has_started, log

_ROOT = Path("/")
_PREALLOCATE = "XLA_PYTHON_CLIENT_PREALLOCATE"
_MEMORY_VARIABLES = (_PREALLOCATE, "XLA_PYTHON_CLIENT_MEM_FRACTION", "XLA_CLIENT_MEM_FRACTION")
# The first avoids sums in a changing order. The second avoids choosing kernels by their timings.
_DETERMINISM = ("--xla_gpu_exclude_nondeterministic_ops=true", "--xla_gpu_autotune_level=0")
_REMEDIES = {
    "NVIDIA": "Install iqa_jax's extra cuda13, or cuda12 for a driver older than 580",
    "AMD": "Install JAX's plugin for ROCm",
}


def take_gpu_memory_as_needed() -> None:
    """JAX would take 75% of every GPU when it starts. The user's own setting stays as it is."""
    if not (jax_has_started() or any(name in os.environ for name in _MEMORY_VARIABLES)):
        os.environ[_PREALLOCATE] = "false"


def make_deterministic() -> None:
    """Makes a GPU repeat its results bit for bit. XLA reads its flags once, when it starts."""
    given = os.environ.get("XLA_FLAGS", "")
    lacking = [flag for flag in _DETERMINISM if flag.partition("=")[0] not in given]
    if not jax_has_started():
        os.environ["XLA_FLAGS"] = " ".join([given, *lacking]).strip()
    elif lacking and sys.modules["jax"].default_backend() == "gpu":
        raise UsageError(
            "deterministic=true comes too late, since JAX has started. Train before JAX computes "
            f'anything, or start Python with XLA_FLAGS="{" ".join(lacking)}".'
        )


def expects_accelerator() -> bool:
    """Whether JAX computes on one, or will. To ask JAX would start it."""
    if jax_has_started():
        return sys.modules["jax"].default_backend() != "cpu"
    if platforms := _chosen_platforms():
        return platforms.split(",")[0] != "cpu"
    if _gpu_maker() and importlib.util.find_spec("jax_plugins"):  # CUDA's and ROCm's are in it
        return True
    return importlib.util.find_spec("libtpu") is not None


@functools.cache
def warn_of_unused_gpu() -> None:
    """Once, and not if the user has chosen the CPU. It starts JAX."""
    import jax

    if jax.default_backend() == "cpu" and not _chosen_platforms() and (maker := _gpu_maker()):
        log.warning(
            "This machine has an %s GPU, but JAX has not found it and computes on the CPU. %s. "
            "To choose the CPU, set JAX_PLATFORMS=cpu.",
            maker,
            _REMEDIES[maker],
        )


def _chosen_platforms() -> str:
    jax = sys.modules.get("jax")
    return (jax.config.jax_platforms if jax else os.environ.get("JAX_PLATFORMS")) or ""


def _gpu_maker() -> str | None:
    """That of a GPU which this process may use, by its driver's files."""
    if os.environ.get("CUDA_VISIBLE_DEVICES") in ("", "-1", "NoDevFiles"):  # the last is Slurm's
        return None
    if any(_ROOT.glob("dev/nvidia[0-9]*")) or (_ROOT / "usr/lib/wsl/lib/libcuda.so.1").exists():
        return "NVIDIA"
    # Any laptop with AMD's graphics has the first.
    return "AMD" if (_ROOT / "dev/kfd").exists() and (_ROOT / "opt/rocm").exists() else None
