"""Functions that have a form of their own in ONNX. Each is jitted, so the export sees its name."""

import functools

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array

from iqa_jax.nn.products import widen


@jax.jit
def fused_softmax(x: Array) -> Array:
    return jax.nn.softmax(x)


@jax.jit
def fused_gelu(x: Array) -> Array:
    """JAX's own goes through `erfc`, which takes a CPU several times as long."""
    wide = widen(x)
    return (0.5 * wide * (1 + jax.lax.erf(wide * 0.5**0.5))).astype(x.dtype)


@jax.jit
def fused_tanh_gelu(x: Array) -> Array:
    return jax.nn.gelu(widen(x), approximate=True).astype(x.dtype)


@jax.jit
def fused_standardize(x: Array, epsilon: float) -> Array:
    """Zero mean and unit variance along the last axis."""
    return jax.nn.standardize(x, epsilon=epsilon)


@jax.jit
def fused_layer_norm(x: Array, epsilon: float, scale: Array, bias: Array) -> Array:
    along = functools.partial(jnp.expand_dims, axis=tuple(range(x.ndim - 1)))
    return jax.nn.standardize(x, epsilon=epsilon) * along(scale) + along(bias)


@jax.jit
def fused_int8_product(x: Array, kernel: Array) -> Array:
    """Only marks the product, of two matrices: it is the export that rounds them."""
    return x @ kernel


class LayerNorm(nnx.Module):
    def __init__(self, width: int, epsilon: float):
        self.epsilon = epsilon
        self.scale = nnx.Param(jnp.ones(width))
        self.bias = nnx.Param(jnp.zeros(width))

    def __call__(self, x: Array) -> Array:
        return fused_layer_norm(widen(x), self.epsilon, self.scale[...], self.bias[...])
