"""What each precision means, and which one suits the hardware."""

import functools
import re
from collections.abc import Callable
from pathlib import Path
from typing import ParamSpec, TypeVar

import jax

from iqa_jax.errors import check_choice

PRECISIONS = ("auto", "float32", "bfloat16", "int8")

# NVIDIA's compute capabilities from 8.0 on, and AMD's CDNA, and RDNA from 3 on.
_BFLOAT16_GPUS = r"([89]|\d\d)\.\d+|gfx(908|90a|9[45].|1[1-9]..)(:.*)?"

P = ParamSpec("P")
R = TypeVar("R")


def resolve_precision(precision: str) -> str:
    """`auto` is bfloat16 where the hardware is known to multiply it natively, and else float32.

    On such an accelerator, true float32 cannot use the matrix units, or takes several passes.
    """
    check_choice("precision", precision, PRECISIONS)
    if precision != "auto":
        return precision
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        cpu = Path("/proc/cpuinfo")
        native = cpu.exists() and "avx512_bf16" in cpu.read_text()
    else:
        capability = str(getattr(device, "compute_capability", ""))
        native = device.platform == "tpu" or bool(re.fullmatch(_BFLOAT16_GPUS, capability))
    return "bfloat16" if native else "float32"


def full_precision(function: Callable[P, R]) -> Callable[P, R]:
    """For all that is compiled: JAX's default rounds a product's inputs on a GPU and a TPU."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        with jax.default_matmul_precision("highest"):
            return function(*args, **kwargs)

    return wrapped
