"""Losses between score distributions."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iqa_jax.nn.numerics import check_shapes, safe_sqrt


@jax.jit
def earth_movers(
    predicted: Float[Array, "batch bins"], target: Float[Array, "batch bins"]
) -> Float[Array, " batch"]:
    """Root-mean-square gap between two cumulative distributions (Gao et al. 2025, Eq. 16)."""
    check_shapes(predicted, target, rank=2)
    return safe_sqrt(jnp.mean(jnp.cumsum(predicted - target, axis=-1) ** 2, axis=-1))
