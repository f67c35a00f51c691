"""Losses between score distributions."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iqa_jax.nn.numerics import check_shapes, safe_sqrt


@jax.jit
def earth_movers(
    predicted: Float[Array, "batch bins"], target: Float[Array, "batch bins"]
) -> Float[Array, " batch"]:
    """Computes the earth mover's distance (EMD) between two score distributions.

    It is the root-mean-square gap between the cumulative distributions (Gao et al. 2025, Eq. 16). A
    perfect prediction has a gradient of zero.

    Args:
        predicted: The predicted share of each quality level, not logits. Shape (batch, bins).
        target: The true shares. Shape (batch, bins).

    Returns:
        Each image's distance. Shape (batch,).
    """
    check_shapes(predicted, target, rank=2)
    return safe_sqrt(jnp.mean(jnp.cumsum(predicted - target, axis=-1) ** 2, axis=-1))
