"""Dense, convolution and attention layers. All choices by platform and precision are made here.

Stored weights, activations and sums are float32. In bfloat16 precision the *inputs* of matrix
products are rounded, which doubles their speed on hardware made for it.
"""

import functools
from collections.abc import Callable, Container
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.experimental.layout import Layout, with_layout_constraint
from jaxtyping import Array, Float

from iqa_jax.nn.fused import fused_int8_product, fused_softmax
from iqa_jax.nn.precision import resolve_precision

# By a layer's input channels: from where on each way pays on a CPU, as measured on ResNets.
_ROUND_ONCE = 64
_BY_ROWS = range(64, 256)
_BY_WINDOWS = {"half": 128, "full": 256}
_HEAD_BY_HEAD = 2**18  # pairs of tokens


def set_precision(module: nnx.Module, precision: str) -> None:
    """A part whose `exact` is true stays in float32: there, rounding would move the scores."""
    half = resolve_precision(precision) == "bfloat16"
    module.set_attributes(half=half, int8=precision == "int8", raise_if_not_found=False)
    for _, part in nnx.iter_modules(module):
        if getattr(part, "exact", False):
            part.set_attributes(half=False, int8=False, raise_if_not_found=False)


def is_int8(module: nnx.Module) -> bool:
    return any(getattr(part, "int8", False) for _, part in nnx.iter_modules(module))


def round_weights(module: nnx.Module) -> None:
    """For inference: rounds the large kernels to bfloat16 once, and not again for each image."""
    for _, layer in nnx.iter_modules(module):
        if isinstance(layer, Dense | Conv) and layer.half and layer.kernel.shape[-2] >= _ROUND_ONCE:
            layer.kernel = nnx.Param(np.asarray(layer.kernel[...]).astype(jnp.bfloat16))


class Block(nnx.Module):
    """A part of a network that can compute its activations again rather than keep them."""

    remat = False
    forward: Callable[..., Any]

    def __call__(self, *inputs: Any) -> Any:
        forward = type(self).forward
        return (nnx.remat(forward) if self.remat else forward)(self, *inputs)


class Random(nnx.Module):
    """A source of noise. Only a training step gives it a key, so scoring draws none."""

    def __init__(self) -> None:
        self.key: Array | None = nnx.data(None)

    def normal(self, shape: tuple[int, ...]) -> Array:
        return jnp.zeros(shape) if self.key is None else jax.random.normal(self.key, shape)

    def drop(self, x: Array, rate: float, whole_examples: bool = False) -> Array:
        if self.key is None or not rate:
            return x
        shape = (len(x),) + (1,) * (x.ndim - 1) if whole_examples else x.shape
        return x * jax.random.bernoulli(self.key, 1 - rate, shape) / (1 - rate)


def set_for_training(
    module: nnx.Module, key: Array, remat: bool, frozen: Container[str] = ()
) -> None:
    """Also sets `training` on each module that has that attribute.

    Batch normalisation keeps to its stored statistics where `frozen` holds their names.
    """
    module.train(training=True)
    for index, (path, part) in enumerate(nnx.iter_modules(module)):
        if isinstance(part, nnx.BatchNorm):
            part.use_running_average = ".".join(map(str, (*path, "mean"))) in frozen
        if isinstance(part, Random):
            part.key = nnx.data(jax.random.fold_in(key, index))
        if isinstance(part, Block):
            part.remat = remat


def batch_norm(width: int, rngs: nnx.Rngs) -> nnx.BatchNorm:
    """With PyTorch's constants. Under `jit` it sees the whole batch, however that is sharded."""
    return nnx.BatchNorm(width, momentum=0.9, epsilon=1e-5, rngs=rngs)


def _product(a: Array, b: Array) -> Array:
    multiply = functools.partial(
        jnp.matmul, precision="default", preferred_element_type=jnp.float32
    )

    def on_cpu(a: Array, b: Array) -> Array:
        """XLA would fold a transposition into the product, which loses the bfloat16 kernel."""
        rows = functools.partial(with_layout_constraint, layouts=Layout(tuple(range(a.ndim))))
        return rows(multiply(rows(a), rows(b)))

    a, b = a.astype(jnp.bfloat16), b.astype(jnp.bfloat16)
    return jax.lax.platform_dependent(a, b, cpu=on_cpu, default=multiply)


# Left to itself, differentiation multiplies in float32 and rounds the *gradients* to bfloat16.
_half_matmul = jax.custom_vjp(_product)
_half_matmul.defvjp(
    lambda a, b: (_product(a, b), (a.astype(jnp.bfloat16), b.astype(jnp.bfloat16))),
    lambda inputs, g: (_product(g, inputs[1].mT), _product(inputs[0].mT, g)),
)


def matmul(a: Array, b: Array, half: bool) -> Array:
    """`a @ b` for float32 arrays of the same rank."""
    return _half_matmul(a, b) if half else jnp.matmul(a, b, precision="highest")


def _project(x: Array, kernel: Array, half: bool) -> Array:
    flat = matmul(x.reshape(-1, x.shape[-1]), kernel.reshape(x.shape[-1], -1), half)
    return flat.reshape(*x.shape[:-1], -1)


def _add_bias(x: Array, bias: nnx.Param | None) -> Array:
    return x if bias is None else x + jnp.expand_dims(bias[...], tuple(range(x.ndim - 1)))


class Dense(nnx.Module):
    def __init__(
        self,
        inputs: int,
        outputs: int,
        *,
        bias: bool = True,
        init: Any = None,
        rngs: nnx.Rngs,
    ):
        self.half = self.int8 = False
        self.kernel = nnx.Param(
            (init or nnx.initializers.lecun_normal())(rngs(), (inputs, outputs))
        )
        self.bias = nnx.Param(jnp.zeros(outputs)) if bias else None
        self.low_rank: nnx.Sequential | None = nnx.data(None)

    def add_low_rank(self, rank: int, rngs: nnx.Rngs) -> None:
        """A small change to train beside the kernel, which starts at zero (Hu et al. 2022)."""
        inputs, outputs = self.kernel.shape
        self.low_rank = nnx.Sequential(
            Dense(inputs, rank, bias=False, rngs=rngs),
            Dense(rank, outputs, bias=False, init=nnx.initializers.zeros, rngs=rngs),
        )

    def __call__(self, x: Float[Array, "*batch inputs"]) -> Float[Array, "*batch outputs"]:
        if self.int8:
            y = fused_int8_product(x.reshape(-1, x.shape[-1]), self.kernel[...])
            y = _add_bias(y, self.bias).reshape(*x.shape[:-1], -1)
        else:
            y = _add_bias(_project(x, self.kernel[...], self.half), self.bias)
        return y if self.low_rank is None else y + self.low_rank(x)


class Conv(nnx.Module):
    """A square convolution. By default it is padded by half its size on each side."""

    def __init__(
        self,
        inputs: int,
        outputs: int,
        size: int,
        stride: int = 1,
        *,
        padding: int | None = None,
        groups: int = 1,
        bias: bool = True,
        init: Any = None,
        rngs: nnx.Rngs,
    ):
        self.half = False
        self.exact = inputs == 3  # rounding the pixels would be a distortion of its own
        self.size, self.stride, self.groups = size, stride, groups
        self.padding = size // 2 if padding is None else padding
        shape = (size, size, inputs // groups, outputs)
        self.kernel = nnx.Param((init or nnx.initializers.he_normal())(rngs(), shape))
        self.bias = nnx.Param(jnp.zeros(outputs)) if bias else None

    def __call__(self, x: Float[Array, "batch h w inputs"]) -> Float[Array, "batch y x outputs"]:
        y = jax.lax.platform_dependent(x, self.kernel[...], cpu=self._on_cpu, default=self._native)
        return _add_bias(y, self.bias)

    def _native(self, x: Array, kernel: Array, *, allow_half: bool = True) -> Array:
        dtype = jnp.bfloat16 if self.half and allow_half else jnp.float32
        return jax.lax.conv_general_dilated(
            x.astype(dtype),
            kernel.astype(dtype),
            (self.stride,) * 2,
            [(self.padding,) * 2] * 2,
            dimension_numbers=("NHWC", "HWIO", "NHWC"),
            feature_group_count=self.groups,
            precision="highest" if dtype == jnp.float32 else "default",
        ).astype(jnp.float32)

    def _on_cpu(self, x: Array, kernel: Array) -> Array:
        """XLA's matrix product beats its convolution, unless gathering the windows costs more."""
        inputs, tiles = x.shape[-1], self.size == self.stride and not self.padding
        if self.groups == 1:
            if (
                self.half
                and (self.size, self.stride, self.padding) == (3, 1, 1)
                and inputs in _BY_ROWS
            ):
                return self._by_rows(x, kernel)
            if tiles or self.size == 1 or inputs >= _BY_WINDOWS["half" if self.half else "full"]:
                return _project(self._windows(x), kernel, self.half)
        return self._native(x, kernel, allow_half=False)

    def _by_rows(self, x: Array, kernel: Array) -> Array:
        """Gathers a window's three columns before the product, and sums its three rows after."""
        height, width = x.shape[1:3]
        x = jnp.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)])
        x = jnp.concatenate([x[:, :, j : j + width] for j in range(3)], axis=-1)
        rows = jnp.split(_project(x, kernel.transpose(1, 2, 0, 3), self.half), 3, axis=-1)
        return rows[0][:, :height] + rows[1][:, 1:-1] + rows[2][:, 2:]

    def _windows(self, x: Array) -> Array:
        """Each output position's inputs, flattened in the kernel's order."""
        size, stride = self.size, self.stride
        x = jnp.pad(x, [(0, 0), (self.padding,) * 2, (self.padding,) * 2, (0, 0)])
        rows, columns = ((extent - size) // stride + 1 for extent in x.shape[1:3])
        if size == stride:
            x = x[:, : rows * size, : columns * size].reshape(len(x), rows, size, columns, -1)
            return x.swapaxes(2, 3).reshape(len(x), rows, columns, -1)
        return jnp.concatenate(_shifts(x, size, stride), axis=-1)


def max_pool(x: Array, size: int, padding: int = 0) -> Array:
    """With a stride of two. On a CPU, XLA's own pooling has a gradient ten times as slow."""
    x = jnp.pad(x, [(0, 0), (padding,) * 2, (padding,) * 2, (0, 0)], constant_values=-jnp.inf)
    return functools.reduce(lambda a, b: jnp.where(a < b, b, a), _shifts(x, size, 2))


def _shifts(x: Array, size: int, stride: int) -> list[Array]:
    """For each place in a sliding window, row by row, the values that pass under it."""
    down, across = ((extent - size) // stride * stride + 1 for extent in x.shape[1:3])
    return [
        jax.lax.slice(
            x, (0, i, j, 0), (len(x), i + down, j + across, x.shape[3]), (1, stride, stride, 1)
        )
        for i in range(size)
        for j in range(size)
    ]


class Attend(nnx.Module):
    """Multi-head dot-product attention between projected tokens."""

    def __init__(self, heads: int, scale: float):
        self.half = False
        self.heads, self.scale = heads, scale

    def __call__(
        self,
        query: Float[Array, "batch tokens width"],
        key: Float[Array, "batch others width"],
        value: Float[Array, "batch others width"],
    ) -> Float[Array, "batch tokens width"]:
        q, k, v = (
            x.reshape(*x.shape[:2], self.heads, -1).swapaxes(1, 2) for x in (query, key, value)
        )
        mixed = jax.lax.platform_dependent(
            q * self.scale, k, v, cpu=self._on_cpu, default=self._plain
        )
        return mixed.swapaxes(1, 2).reshape(query.shape)

    def _plain(self, q: Array, k: Array, v: Array) -> Array:
        return matmul(fused_softmax(matmul(q, k.mT, self.half)), v, self.half)

    def _on_cpu(self, q: Array, k: Array, v: Array) -> Array:
        """Divides the few results and not the many weights; and keeps those within the cache."""

        def attend(q: Array, k: Array, v: Array) -> Array:
            logits = matmul(q, k.mT, self.half)
            weights = jnp.exp(logits - jax.lax.stop_gradient(logits).max(-1, keepdims=True))
            return matmul(weights, v, self.half) / weights.sum(-1, keepdims=True)

        if q.shape[2] * k.shape[2] < _HEAD_BY_HEAD:
            return attend(q, k, v)
        by_head = [x.swapaxes(0, 1) for x in (q, k, v)]
        return jax.lax.map(lambda head: attend(*head), by_head).swapaxes(0, 1)
