"""Matrix products, whose sums are float32 in any precision; and the way to bfloat16 and back."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array

Multiply = Callable[[Array, Array, bool], Array]


def matmul(a: Array, b: Array, half: bool) -> Array:
    """`a @ b` in float32, for arrays of the same rank. With `half`, they are rounded first."""
    return pinned_matmul(a, b, half) if half else jnp.matmul(a, b, precision="highest")


def pinned_matmul(a: Array, b: Array, half: bool) -> Array:
    """`matmul`, in the layouts that suit a CPU, and with a written-out gradient."""
    return _with_gradient(widen(a), widen(b), half)


def project(x: Array, kernel: Array, half: bool, multiply: Multiply = matmul) -> Array:
    """Along the last axis of `x`."""
    flat = multiply(x.reshape(-1, x.shape[-1]), kernel.reshape(x.shape[-1], -1), half)
    return flat.reshape(*x.shape[:-1], -1)


@jax.jit
def held(x: Array) -> Array:
    """Makes a training step on a CPU store `x`, and its gradient, once and in their own type.

    XLA would compute them again in every use, from all that they were made of, and in float32.
    """

    def on_cpu(x: Array) -> Array:
        # Outside training, XLA drops the barrier. The layout then still makes it round.
        pin = _in_order if x.dtype == jnp.bfloat16 else lambda x: x
        return pin(jax.lax.optimization_barrier(pin(x)))

    return jax.lax.platform_dependent(x, cpu=on_cpu, default=lambda x: x)


def narrow(x: Array) -> Array:
    """In bfloat16, as is its gradient."""
    return held(x.astype(jnp.bfloat16))


def narrow_unless_score(x: Array) -> Array:
    """A single output is a score, which bfloat16 would put in steps of 0.4% of the scale."""
    return narrow(x) if x.shape[-1] > 1 else x


def widen(x: Array) -> Array:
    """In float32, if it is in bfloat16."""
    return x.astype(jnp.float32) if x.dtype == jnp.bfloat16 else x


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


def _gradients(half: bool, inputs: tuple[Array, Array], g: Array) -> tuple[Array, Array]:
    """A CPU copies to transpose, so it takes the order in which that is much less to copy."""
    a, b = inputs
    (rows, inner), columns = a.shape[-2:], b.shape[-1]
    flipped = columns >= 128 and 3 * (rows + inner) * columns < 2 * rows * inner
    return (
        _product(g, b.mT, half),
        _product(g.mT, a, half).mT if flipped else _product(a.mT, g, half),
    )


# Left to itself, differentiation would multiply in float32.
_with_gradient = jax.custom_vjp(_product, nondiff_argnums=(2,))
_with_gradient.defvjp(
    lambda a, b, half: (_product(a, b, half), (_rounded(a, half), _rounded(b, half))), _gradients
)
