"""XLA's options."""

import functools
from typing import Any

import jax

_FOR_TRAINING_ON_A_CPU: dict[str, Any] = {
    # Without its barriers, XLA shares with the forward pass what the backward pass should compute
    # again, and the other way round.
    "xla_disable_hlo_passes": "cse_barrier_expander",
    # The default order has many operations under way at once, each with its memory.
    "xla_cpu_scheduler_type": "CPU_SCHEDULER_TYPE_MEMORY_OPTIMIZED",
}


@functools.cache
def training_options() -> dict[str, Any]:
    """They save only time and memory, so a version of XLA that refuses them does without."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(jax.lax.optimization_barrier).lower(0.0).compile(_FOR_TRAINING_ON_A_CPU)
    except jax.errors.JaxRuntimeError:
        return {}
    return _FOR_TRAINING_ON_A_CPU
