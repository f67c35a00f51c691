"""Small array functions that have finite gradients where the textbook forms do not."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array


def safe_sqrt(x: Array, floor: float = 1e-12) -> Array:
    """The square root, but zero with a zero gradient at or below `floor`. NaN stays NaN."""
    small = x <= floor
    return jnp.where(small, 0.0, jnp.sqrt(jnp.where(small, 1.0, x)))


def length(x: Array) -> Array:
    """The Euclidean length along the last axis."""
    return safe_sqrt(jnp.sum(x**2, axis=-1))


def unit_length(x: Array) -> Array:
    return x / jnp.maximum(length(x), 1e-6)[..., None]


def ramp(x: Array, start: float, end: float) -> Array:
    """0 up to `start`, and 1 from `end` on."""
    return ((x - start) / (end - start)).clip(0, 1)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1,))
def largest(x: Array, axis: int = 0) -> Array:
    """The maximum.

    The gradient of `jnp.max` looks for it again by equality. Where XLA computes `x` a second
    time and rounds it otherwise, that finds none, and divides by zero.
    """
    return x.max(axis)


@largest.defjvp
def _largest_jvp(axis: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    top = primals[0].max(axis, keepdims=True)
    near = primals[0] >= top - 1e-6 * jnp.abs(top)
    return top.squeeze(axis), (near * tangents[0]).sum(axis) / jnp.maximum(near.sum(axis), 1)


def masked_mean(x: Array, mask: Array, axis: int | tuple[int, ...]) -> Array:
    """The mean of the values where `mask`, which broadcasts, is true. Of none, it is zero."""
    mask = jnp.broadcast_to(mask, x.shape)
    return jnp.where(mask, x, 0).sum(axis) / jnp.maximum(mask.sum(axis, dtype=x.dtype), 1)


def standard_normal_divergence(mean: Array, variance: Array, floor: float) -> Array:
    """The Kullback-Leibler divergence of each normal distribution from the standard one."""
    return (mean**2 + variance + floor - jnp.log(variance + floor) - 1) / 2


def check_shapes(*arrays: Array, rank: int) -> None:
    """Refuses `[B]` against `[B, 1]`, which would broadcast to `[B, B]` in silence."""
    shapes = [array.shape for array in arrays]
    if len(set(shapes)) != 1 or len(shapes[0]) != rank:
        raise ValueError(f"Expected arrays of one shape with {rank} axes, not {shapes}.")
