"""Matrix products. In bfloat16 their inputs are rounded; sums and results are float32."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array

Multiply = Callable[[Array, Array, bool], Array]


def matmul(a: Array, b: Array, half: bool) -> Array:
    """`a @ b` for float32 arrays of the same rank."""
    return pinned_matmul(a, b, half) if half else jnp.matmul(a, b, precision="highest")


def project(x: Array, kernel: Array, half: bool, multiply: Multiply = matmul) -> Array:
    """Along the last axis of `x`."""
    flat = multiply(x.reshape(-1, x.shape[-1]), kernel.reshape(x.shape[-1], -1), half)
    return flat.reshape(*x.shape[:-1], -1)


def compact(x: Array) -> Array:
    """The same values to bfloat16's precision, which a CPU then holds in half the memory."""

    def on_cpu(x: Array) -> Array:
        return _in_order(x.astype(jnp.bfloat16)).astype(jnp.float32)

    return jax.lax.platform_dependent(x, cpu=on_cpu, default=lambda x: x)


def _in_order(x: Array) -> Array:
    """Holds `x` in memory in the order of its axes."""
    return with_layout_constraint(x, Layout(tuple(range(x.ndim))))


def _rounded(x: Array, half: bool) -> Array:
    return x.astype(jnp.bfloat16) if half else x


def _product(a: Array, b: Array, half: bool) -> Array:
    multiply = functools.partial(
        jnp.matmul, precision="default" if half else "highest", preferred_element_type=jnp.float32
    )

    def on_cpu(a: Array, b: Array) -> Array:
        """XLA would fold a transposition into the product, which loses its fastest kernels."""
        return _in_order(multiply(_in_order(a), _in_order(b) if half else b))

    return jax.lax.platform_dependent(
        _rounded(a, half), _rounded(b, half), cpu=on_cpu, default=multiply
    )


# Left to itself, differentiation multiplies in float32 and rounds the *gradients* to bfloat16.
pinned_matmul = jax.custom_vjp(_product, nondiff_argnums=(2,))
pinned_matmul.defvjp(
    lambda a, b, half: (_product(a, b, half), (_rounded(a, half), _rounded(b, half))),
    lambda half, inputs, g: (_product(g, inputs[1].mT, half), _product(inputs[0].mT, g, half)),
)
