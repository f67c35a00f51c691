"""Dot-product attention, of arrays of the shape (batch, heads, tokens, width)."""

import functools
from collections.abc import Callable, Sequence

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
    fits = query.shape[3] in _CUDNN_WIDTHS and min(query.shape[2], key.shape[2]) > 1
    fused = {"cuda": _by_cudnn} if half and fits and has_fused_attention() else {}
    return _by_platform((query, key, value), half, cpu=_on_cpu, **fused)


def _by_platform(inputs: Sequence[Array], half: bool, **ways: Callable[..., Array]) -> Array:
    typed = narrow if half else widen
    branches = {
        name: lambda *x, way=way: typed(way(*x, half))
        for name, way in {"default": _plain, **ways}.items()
    }
    return jax.lax.platform_dependent(*map(typed, inputs), **branches)


@functools.cache
def has_fused_attention() -> bool:
    """Whether cuDNN's works here. It is tried once, with its gradients, on all local GPUs."""
    if not (devices := _cuda_devices()):
        return False
    by_row = NamedSharding(Mesh(devices, ("batch",)), PartitionSpec("batch"))
    random = np.random.default_rng(0)
    # Odd numbers of tokens, as a ViT has; and even ones, with fewer keys than queries.
    shapes = [(len(devices), 2, tokens, 64) for tokens in (9, 9, 9, 196, 50, 50)]
    inputs = [(random.normal(size=shape) / 2).astype(jnp.bfloat16) for shape in shapes]

    def results(**ways: Callable[..., Array]) -> list[np.ndarray]:
        def both(*x: Array) -> list[Array]:
            return [_by_platform(three, True, **ways) for three in (x[:3], x[3:])]

        def with_gradients(*inputs: Array) -> tuple[Array, ...]:
            outputs, backward = jax.vjp(both, *inputs)
            return *outputs, *backward(outputs)

        # Compiled ahead, so that it runs now, even while the caller is being traced.
        program = jax.jit(with_gradients, in_shardings=by_row).lower(*inputs).compile()
        return [np.asarray(x).astype(np.float32) for x in program(*inputs)]

    try:
        for found, expected in zip(results(default=_by_cudnn), results(), strict=True):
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
    """Never holds the weights of all pairs of tokens in memory.

    JAX refuses its gradient for an odd number of tokens, which every ViT has. So one is added.
    """
    (batch, _, tokens, _), others = query.shape, key.shape[2]
    inputs = (
        jnp.pad(x.swapaxes(1, 2), [(0, 0), (0, x.shape[2] % 2), (0, 0), (0, 0)])
        for x in (query, key, value)
    )
    lengths = jnp.full(batch, others, jnp.int32) if others % 2 else None
    mixed = jax.nn.dot_product_attention(
        *inputs, scale=1.0, key_value_seq_lengths=lengths, implementation="cudnn"
    )
    return mixed[:, :tokens].swapaxes(1, 2)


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
