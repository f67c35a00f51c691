"""Dot-product attention, of arrays of the shape (batch, heads, tokens, width)."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array

from iqa_jax.nn.fused import fused_softmax
from iqa_jax.nn.products import matmul, narrow, widen
from iqa_jax.runtime import log

_HEAD_BY_HEAD = 2**18  # pairs of tokens
_CUDNN_WIDTHS = range(8, 129, 8)  # of a head


@functools.partial(jax.jit, static_argnums=3)  # blocks of one shape are traced once
def attention(query: Array, key: Array, value: Array, half: bool) -> Array:
    """The query is scaled already. The logits and their softmax are float32 in any precision."""
    inputs = [narrow(x) if half else widen(x) for x in (query, key, value)]
    ways = {"cpu": _on_cpu, "default": _plain}
    fits = query.shape[3] in _CUDNN_WIDTHS and min(query.shape[2], key.shape[2]) > 1
    if half and fits and has_fused_attention():
        ways["cuda"] = _by_cudnn

    def branch(way: Callable[..., Array]) -> Callable[..., Array]:
        return lambda *inputs: narrow(way(*inputs, half)) if half else way(*inputs, half)

    return jax.lax.platform_dependent(*inputs, **{name: branch(ways[name]) for name in ways})


@functools.cache
def has_fused_attention() -> bool:
    """Whether cuDNN's works here. It is tried once, with its gradients, on all local GPUs."""
    if not (devices := _cuda_devices()):
        return False
    by_row = NamedSharding(Mesh(devices, ("batch",)), PartitionSpec("batch"))
    random = np.random.default_rng(0)
    # An odd number of tokens, as a ViT has, and fewer keys than queries, as CvT has.
    shapes = [(len(devices), 2, tokens, 64) for tokens in (197, 50, 50)]
    inputs = [(random.normal(size=shape) / 2).astype(jnp.bfloat16) for shape in shapes]

    def results(way: Callable[..., Array]) -> list[np.ndarray]:
        def with_gradients(*inputs: Array) -> tuple[Array, ...]:
            y, backward = jax.vjp(lambda *x: widen(way(*x, True)), *inputs)
            return y, *backward(y)

        # Compiled ahead, so that it runs now, even while the caller is being traced.
        program = jax.jit(with_gradients, in_shardings=by_row).lower(*inputs).compile()
        return [np.asarray(x).astype(np.float32) for x in program(*inputs)]

    try:
        for found, expected in zip(results(_by_cudnn), results(_plain), strict=True):
            if not np.linalg.norm(found - expected) < 0.05 * np.linalg.norm(expected):
                raise ArithmeticError("its results are wrong")
    except Exception as error:  # JAX, XLA and cuDNN each have their own ways to refuse
        reason = str(error).partition("\n")[0] or type(error).__name__
        log.warning("cuDNN's fused attention failed, so the slower plain one is used: %s", reason)
        return False
    return True


def _cuda_devices() -> list[jax.Device]:
    try:
        return jax.local_devices(backend="cuda")
    except RuntimeError:
        return []


def _by_cudnn(query: Array, key: Array, value: Array, half: bool) -> Array:
    """Never holds the weights of all pairs of tokens in memory."""
    query, key, value = (x.swapaxes(1, 2) for x in (query, key, value))
    mixed = jax.nn.dot_product_attention(query, key, value, scale=1.0, implementation="cudnn")
    return mixed.swapaxes(1, 2)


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
