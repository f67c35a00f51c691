"""DFSS-IQA's multi-scale feature generator: five stages on a 32-pixel patch (Eqs. 1-3)."""

import itertools

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.models.backbones.base import FeatureMap, Images
from iqa_jax.models.contrast import local_contrast
from iqa_jax.nn.layers import Block, Conv, Dense, batch_norm, max_pool
from iqa_jax.nn.numerics import safe_sqrt
from iqa_jax.nn.products import widen

_INIT = nnx.initializers.variance_scaling(2, "fan_out", "normal")


def grid_statistics(x: FeatureMap, floor: float = 1e-6) -> Float[Array, "batch 3 3 twice_channels"]:
    """The mean and standard deviation in 3x3 windows, which overlap on small maps.

    A variance under `floor` counts as zero, since the root's gradient is huge there.
    """
    size, index = x.shape[1], np.arange(3)[:, None]
    inside = (np.arange(size) >= index * size // 3) & (
        np.arange(size) < -(-(index + 1) * size // 3)
    )
    line = inside / inside.sum(1, keepdims=True)
    windows = np.kron(line, line).astype(np.float32)
    # Centring first keeps the difference of squares exact on flat patches.
    centre = x[:, :1, :1]
    shifted = (x - centre).reshape(len(x), size * size, -1)
    mean, square = (
        jnp.einsum("wp,bpc->bwc", windows, y).reshape(len(x), 3, 3, -1)
        for y in (shifted, shifted**2)
    )
    return jnp.concatenate([mean + centre, safe_sqrt(square - mean**2, floor)], axis=-1)


class ConvNormLeaky(nnx.Module):
    def __init__(self, inputs: int, outputs: int, size: int = 3, *, rngs: nnx.Rngs):
        self.conv = Conv(inputs, outputs, size, init=_INIT, rngs=rngs)
        self.norm = batch_norm(outputs, rngs)

    def __call__(self, x: FeatureMap) -> FeatureMap:
        return nnx.leaky_relu(self.norm(self.conv(x)), 0.2)


class FirstStage(Block):
    def __init__(self, width: int, *, rngs: nnx.Rngs):
        self.branches = nnx.List([ConvNormLeaky(3, width, size, rngs=rngs) for size in (3, 5)])
        self.merge = Conv(2 * width, 4 * width, 3, init=_INIT, rngs=rngs)

    def forward(self, x: Images) -> FeatureMap:
        x = self.merge(jnp.concatenate([branch(x) for branch in self.branches], axis=-1))
        return nnx.leaky_relu(max_pool(x, 2), 0.01)  # the two commute, and this order is cheaper


class Stage(Block):
    def __init__(self, inputs: int, outputs: int, *, rngs: nnx.Rngs):
        self.first = ConvNormLeaky(inputs, outputs, rngs=rngs)
        self.second = ConvNormLeaky(outputs, outputs, rngs=rngs)

    def forward(self, x: FeatureMap) -> FeatureMap:
        return max_pool(self.second(self.first(x)), 2)


class PatchNetwork(nnx.Module):
    """`width` is that of the first convolutions: 64 in the paper."""

    def __init__(
        self, width: int, features: int, normalize: bool, floor: float = 1e-6, *, rngs: nnx.Rngs
    ):
        self.normalize, self.floor = normalize, floor
        widths = [width * factor for factor in (4, 2, 2, 2, 4)]
        later = [Stage(i, o, rngs=rngs) for i, o in itertools.pairwise(widths)]
        self.stages = nnx.List([FirstStage(width, rngs=rngs), *later])
        self.merge = Conv(2 * sum(widths), features, 3, 3, padding=0, init=_INIT, rngs=rngs)
        self.output = Dense(features, features, init=_INIT, rngs=rngs)

    def __call__(self, x: Images) -> Float[Array, "batch features"]:
        x, statistics = local_contrast(x, floor=0.02) if self.normalize else x, []
        for stage in self.stages:
            x = stage(x)
            statistics.append(grid_statistics(widen(x), self.floor))
        merged = self.merge(jnp.concatenate(statistics, axis=-1))[:, 0, 0]
        return widen(self.output(nnx.leaky_relu(merged, 0.2)))
