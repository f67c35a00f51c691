"""Losses that shape a feature space."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iqa_jax.nn.numerics import check_shapes, length, standard_normal_divergence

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
    """Computes how far each positive is from being `margin` nearer than its negative.

    GraphIQA uses it on distances (Sun et al., Eq. 7), and DFSS-IQA on squared ones (Chen et al.
    2024, Eq. 4).

    Args:
        anchor: The vectors that distances are measured from. Shape (batch, width).
        positive: The vectors that should be near their anchors. Shape (batch, width).
        negative: The vectors that should be far from them. Shape (batch, width).
        margin: How much nearer the positive must be for the loss to vanish.
        squared: Whether to compare squared Euclidean distances.
        soft: Whether to round off the hinge, so that it never stops pulling (Hermans et al. 2017).

    Returns:
        Each triplet's loss. Shape (batch,).
    """
    check_shapes(anchor, positive, negative, rank=2)
    near, far = (length(anchor - other) ** (1 + squared) for other in (positive, negative))
    return jax.nn.softplus(near - far + margin) if soft else jnp.maximum(near - far + margin, 0)


@functools.partial(jax.jit, static_argnames="bandwidths")
def gaussian_mmd(
    sample: Vectors, target: Vectors, *, bandwidths: tuple[float, ...] = (0.25, 0.5, 1, 2, 4)
) -> Float[Array, ""]:
    """Computes the squared maximum mean discrepancy (MMD) between two sets of vectors.

    It is the biased estimate, under a sum of Gaussian kernels. DFSS-IQA uses it to make its
    features normal (Chen et al. 2024, Eq. 8).

    Args:
        sample: The first set. Shape (batch, width).
        target: The second set. Shape (batch, width).
        bandwidths: Each kernel's width, in mean squared distances between different vectors.

    Returns:
        The discrepancy, a scalar.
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
    """Computes the KL divergence of normal distributions from the standard one.

    These are DFSS-IQA's quality features (Chen et al. 2024, Eq. 10).

    Args:
        mean: The distributions' means, of any shape.
        variance: Their variances, of the same shape.
        floor: What is added to each variance, so that its logarithm is finite.

    Returns:
        Each distribution's divergence, in the shape of `mean`.
    """
    check_shapes(mean, variance, rank=mean.ndim)
    return standard_normal_divergence(mean, variance, floor)
