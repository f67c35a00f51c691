"""Losses that shape a feature space."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iqa_jax.nn.numerics import check_shapes, length

Vectors = Float[Array, "batch width"]


@functools.partial(jax.jit, static_argnames=("squared", "soft"))
def triplet(
    anchor: Vectors,
    positive: Vectors,
    negative: Vectors,
    *,
    margin: float,
    squared: bool = False,
    soft: bool = False,
) -> Float[Array, " batch"]:
    """How far the positive is from being `margin` nearer to the anchor than the negative is.

    `soft` rounds off the hinge, so that it never quite stops pulling (Hermans et al. 2017).
    """
    check_shapes(anchor, positive, negative, rank=2)
    near, far = (length(anchor - other) ** (1 + squared) for other in (positive, negative))
    return jax.nn.softplus(near - far + margin) if soft else jnp.maximum(near - far + margin, 0)


@functools.partial(jax.jit, static_argnames="bandwidths")
def gaussian_mmd(
    sample: Vectors, target: Vectors, *, bandwidths: tuple[float, ...] = (0.25, 0.5, 1, 2, 4)
) -> Float[Array, ""]:
    """The biased squared maximum mean discrepancy, under a sum of Gaussian kernels.

    The bandwidths are multiples of the mean squared distance between different vectors.
    """
    check_shapes(sample, target, rank=2)
    count, both = len(sample), jnp.concatenate([sample, target])
    norms = jnp.sum(both**2, axis=-1)
    products = jnp.matmul(both, both.T, precision="highest")
    distances = jnp.maximum(norms[:, None] + norms[None, :] - 2 * products, 0)
    usual = jax.lax.stop_gradient(distances.sum() / (2 * count * (2 * count - 1))) + 1e-12
    kernel = sum(jnp.exp(-distances / (bandwidth * usual)) for bandwidth in bandwidths)
    signs = jnp.repeat(jnp.array([1.0, -1.0]), count) / count
    return jnp.sum(signs[:, None] * kernel * signs[None, :])


@jax.jit
def kl_from_standard_normal(mean: Array, variance: Array, *, floor: float = 1e-12) -> Array:
    """Each normal distribution's divergence from the standard one (Chen et al. 2024, Eq. 10)."""
    check_shapes(mean, variance, rank=mean.ndim)
    return (mean**2 + variance + floor - jnp.log(variance + floor) - 1) / 2
