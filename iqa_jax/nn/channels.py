"""Batch normalisation's two passes over a map in bfloat16, which compute in float32.

Their gradients are written out. Those of plain code would keep a float32 copy of every map.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from iqa_jax.nn.products import widen


def per_channel(values: Array, x: Array) -> Array:
    """`values`, with as many axes as `x`."""
    return jnp.expand_dims(values, tuple(range(x.ndim - 1)))


@jax.jit
def _sums(a: Array, b: Array) -> tuple[Array, Array]:
    """Of `a` and of `a * b`, for each channel."""
    axes = tuple(range(a.ndim - 1))

    def plain(a: Array, b: Array) -> tuple[Array, Array]:
        return widen(a).sum(axes), (widen(a) * widen(b)).sum(axes)

    def on_cpu(a: Array, b: Array) -> tuple[Array, Array]:
        """A sum reads bfloat16 directly only if nothing else shares its conversion."""
        first = widen(jax.lax.optimization_barrier((a, b))[0]).sum(axes)
        a, b, first = jax.lax.optimization_barrier((a, b, first))
        return first, plain(a, b)[1]

    return jax.lax.platform_dependent(a, b, cpu=on_cpu, default=plain)


@jax.custom_vjp
def moments(x: Array) -> tuple[Array, Array]:
    """Each channel's mean and mean square."""
    first, second = _sums(x, x)
    return first / x[..., 0].size, second / x[..., 0].size


def _moments_gradient(x: Array, g: tuple[Array, Array]) -> tuple[Array]:
    return (affine(x, 2 * g[1] / x[..., 0].size, g[0] / x[..., 0].size),)


@jax.custom_vjp
def affine(x: Array, factor: Array, offset: Array) -> Array:
    return (widen(x) * per_channel(factor, x) + per_channel(offset, x)).astype(x.dtype)


def _affine_gradient(inputs: tuple[Array, Array], g: Array) -> tuple[Array, Array, Array]:
    x, factor = inputs
    of_offset, of_factor = _sums(g, x)
    return (widen(g) * per_channel(factor, g)).astype(x.dtype), of_factor, of_offset


moments.defvjp(lambda x: (moments(x), x), _moments_gradient)
affine.defvjp(lambda x, factor, offset: (affine(x, factor, offset), (x, factor)), _affine_gradient)
