"""Small array functions that have finite gradients where the textbook forms do not."""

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


def largest(x: Array, axis: int = 0) -> Array:
    """The maximum, found by its index.

    The gradient of `jnp.max` looks for the maximum again by equality. Where XLA computes `x` a
    second time and rounds it otherwise, it finds none, and divides by zero.
    """
    return jnp.take_along_axis(x, x.argmax(axis, keepdims=True), axis).squeeze(axis)


def check_shapes(*arrays: Array, rank: int) -> None:
    """Refuses `[B]` against `[B, 1]`, which would broadcast to `[B, B]` in silence."""
    shapes = [array.shape for array in arrays]
    if len(set(shapes)) != 1 or len(shapes[0]) != rank:
        raise ValueError(f"Expected arrays of one shape with {rank} axes, not {shapes}.")
