"""Dense, convolution and attention layers.

In bfloat16 they follow one rule on every platform. A layer rounds what it multiplies, sums in
float32, and hands on its result in bfloat16; and so do its gradients. The weights are stored in
float32. Code that takes statistics of a layer's result, or adds it to a long sum, calls `widen`.
"""

import functools
from collections.abc import Callable, Container
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.nn.attention import attention
from iqa_jax.nn.channels import affine, moments, per_channel
from iqa_jax.nn.convolution import Convolution, phased_shifts
from iqa_jax.nn.flax_layers import adopt_flax_layers
from iqa_jax.nn.fused import fused_int8_product
from iqa_jax.nn.modes import Modal, reseed
from iqa_jax.nn.precision import resolve_precision
from iqa_jax.nn.products import held, narrow, narrow_unless_score, project, widen
from iqa_jax.runtime import log

_ROUND_ONCE = 64  # input channels


def set_precision(module: nnx.Module, precision: str) -> None:
    """A part whose `exact` is true stays in float32: there, rounding would move the scores."""
    half = resolve_precision(precision) == "bfloat16"
    adopt_flax_layers(module)
    module.set_attributes(half=half, int8=precision == "int8", raise_if_not_found=False)
    for _, part in nnx.iter_modules(module):
        if getattr(part, "exact", False):
            part.set_attributes(half=False, int8=False, raise_if_not_found=False)
    if precision == "int8" and not is_int8(module):
        log.warning("int8 is for dense layers, and this network has none. It runs in float32.")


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


class BatchNorm(nnx.Module):
    """With PyTorch's constants. Under `jit` it sees the whole batch, however that is sharded.

    As one factor and one offset, so that its gradient needs no array but the input.
    """

    def __init__(self, width: int):
        self.use_running_average = False  # Flax's name, which `train` and `eval` set
        self.mean, self.var = nnx.BatchStat(jnp.zeros(width)), nnx.BatchStat(jnp.ones(width))
        self.scale, self.bias = nnx.Param(jnp.ones(width)), nnx.Param(jnp.zeros(width))

    def __call__(self, x: Array) -> Array:
        axes, mean, var = tuple(range(x.ndim - 1)), self.mean[...], self.var[...]
        half = x.dtype == jnp.bfloat16
        if not self.use_running_average:
            mean, square = moments(x) if half else (x.mean(axes), (x * x).mean(axes))
            var = jnp.maximum(square - mean**2, 0)
            for stored, seen in ((self.mean, mean), (self.var, var)):
                stored[...] = jax.lax.stop_gradient(0.9 * stored[...] + 0.1 * seen)
        factor, offset = self.line(mean, var)
        if half:
            return affine(x, factor, offset)
        return x * per_channel(factor, x) + per_channel(offset, x)

    def set_view(self, use_running_average: bool | None = None) -> None:
        """For `nnx.view`."""
        if use_running_average is not None:
            self.use_running_average = use_running_average

    def line(self, mean: Array, var: Array) -> tuple[Array, Array]:
        factor = self.scale[...] * jax.lax.rsqrt(var + 1e-5)
        return factor, self.bias[...] - mean * factor


def set_for_training(
    module: nnx.Module, key: Array, remat: bool, frozen: Container[str] = ()
) -> None:
    """Training mode, with all noise drawn from `key`, so that a step depends on no earlier one.

    Batch normalisation, ours or Flax's, keeps to its stored statistics where `frozen` names them.
    """
    module.train()
    reseed(module, key)
    for path, part in nnx.iter_modules(module):
        if isinstance(part, BatchNorm | nnx.BatchNorm):
            part.use_running_average = ".".join(map(str, (*path, "mean"))) in frozen
        if isinstance(part, Block):
            part.remat = remat


def batch_norm(width: int, rngs: nnx.Rngs) -> BatchNorm:
    rngs.params(), rngs.params()  # as many keys as Flax's takes, so that a seed keeps its weights
    return BatchNorm(width)


def _add_bias(x: Array, bias: nnx.Param | None) -> Array:
    return x if bias is None else x + per_channel(bias[...], x)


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
        kernel = self.kernel[...]
        if self.half:
            x, kernel = narrow(x), narrow(kernel)
        if self.int8:
            y = fused_int8_product(x.reshape(-1, x.shape[-1]), kernel)
            y = _add_bias(y, self.bias).reshape(*x.shape[:-1], -1)
        else:
            y = _add_bias(project(x, kernel, self.half), self.bias)
        y = y if self.low_rank is None else y + self.low_rank(x)
        return narrow_unless_score(y) if self.half else y


class Conv(Modal):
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
        y = self._convolve(x, self.kernel[...])
        return _add_bias(y, self.bias).astype(y.dtype)

    def then(self, norm: BatchNorm, x: Array) -> Array:
        """`norm(self(x))`. Fixed statistics fold into the kernel, if that is the smaller array.

        Training then has only the result to keep, and one gradient less to sum over it.
        """
        positions = x[..., 0].size // self.stride**2
        if not norm.use_running_average or self.half or positions < self.kernel[..., 0].size:
            return norm(self(x))
        mean = norm.mean[...] - (0 if self.bias is None else self.bias[...])
        factor, offset = norm.line(mean, norm.var[...])
        y = self._convolve(x, self.kernel[...] * factor[None, None, None])
        return y + offset[None, None, None]

    def _convolve(self, x: Array, kernel: Array) -> Array:
        how = Convolution(self.size, self.stride, self.padding, self.groups, self.half)
        return how(x, kernel, not self.deterministic)


@jax.custom_jvp
def relu(x: Array) -> Array:
    """Its gradient reads the result, which the next layer keeps anyway, and not the input."""
    return held(jnp.maximum(x, 0))


@relu.defjvp
def _relu_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    y = relu(primals[0])
    return y, jnp.where(y > 0, held(tangents[0]), 0)


def max_pool(x: Array, size: int, padding: int = 0) -> Array:
    """With a stride of two. On a CPU, XLA's own pooling has a gradient ten times as slow."""
    x = jnp.pad(x, [(0, 0), (padding,) * 2, (padding,) * 2, (0, 0)], constant_values=-jnp.inf)
    for axis in (2, 1):
        x = functools.reduce(lambda a, b: jnp.where(a < b, b, a), phased_shifts(x, size, 2, axis))
    return x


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
        mixed = attention(widen(q) * self.scale, k, v, self.half)
        return mixed.swapaxes(1, 2).reshape(query.shape)
