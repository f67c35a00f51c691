"""Dot-product attention, of arrays of the shape (batch, heads, tokens, width)."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array

from iqa_jax.nn.fused import fused_softmax
from iqa_jax.nn.products import matmul

_HEAD_BY_HEAD = 2**18  # pairs of tokens


@functools.partial(jax.jit, static_argnums=3)  # blocks of one shape are traced once
def attention(query: Array, key: Array, value: Array, half: bool) -> Array:
    cpu, plain = (functools.partial(way, half=half) for way in (_on_cpu, _plain))
    return jax.lax.platform_dependent(query, key, value, cpu=cpu, default=plain)


def _plain(query: Array, key: Array, value: Array, half: bool) -> Array:
    return matmul(fused_softmax(matmul(query, key.mT, half)), value, half)


def _on_cpu(query: Array, key: Array, value: Array, half: bool) -> Array:
    """Divides the few results and not the many weights; and keeps those within the cache."""

    def attend(query: Array, key: Array, value: Array) -> Array:
        logits = matmul(query, key.mT, half)
        weights = jnp.exp(logits - jax.lax.stop_gradient(logits).max(-1, keepdims=True))
        return matmul(weights, value, half) / weights.sum(-1, keepdims=True)

    if query.shape[2] * key.shape[2] < _HEAD_BY_HEAD:
        return attend(query, key, value)
    by_head = [x.swapaxes(0, 1) for x in (query, key, value)]
    return jax.lax.map(lambda head: attend(*head), by_head).swapaxes(0, 1)
