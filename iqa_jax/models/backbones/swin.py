"""Swin Transformer V2 (Liu et al. 2022)."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.models.backbones.base import Backbone, FeatureMap, Images, imagenet_normalize
from iqa_jax.nn.fused import LayerNorm, fused_gelu, fused_softmax
from iqa_jax.nn.layers import Block, Conv, Dense
from iqa_jax.nn.modes import Noise
from iqa_jax.nn.numerics import unit_length
from iqa_jax.nn.products import matmul, widen

_EPSILON = 1e-5
_LAST_DROP_RATE = 0.2  # of whole residual branches, rising from 0 over all blocks


def _padded(x: FeatureMap, multiple: int) -> FeatureMap:
    return jnp.pad(x, [(0, 0), (0, -x.shape[1] % multiple), (0, -x.shape[2] % multiple), (0, 0)])


def _windows(x: Any, side: int) -> Any:
    """(batch, rows, columns, channels) to (batch, windows, positions, channels)."""
    batch, rows, _, width = x.shape
    x = x.reshape(batch, rows // side, side, -1, side, width).swapaxes(2, 3)
    return x.reshape(batch, -1, side**2, width)


class PositionBias(nnx.Module):
    """A small network, of the log-spaced offset between two positions of a window."""

    def __init__(self, heads: int, window: int, *, rngs: nnx.Rngs):
        self.window, self.exact = window, True
        self.hidden = Dense(2, 512, rngs=rngs)
        self.output = Dense(512, heads, bias=False, rngs=rngs)

    def __call__(self) -> Float[Array, "heads positions positions"]:
        reach, places = self.window - 1, np.indices((self.window,) * 2).reshape(2, -1)
        offsets = 8 * (np.indices((2 * reach + 1,) * 2).reshape(2, -1).T / reach - 1)
        spaced = jnp.asarray(np.sign(offsets) * np.log2(1 + np.abs(offsets)) / 3, jnp.float32)
        biases = 16 * nnx.sigmoid(self.output(nnx.relu(self.hidden(spaced))))
        down, across = places[:, :, None] - places[:, None] + reach
        return biases.T[:, down * (2 * reach + 1) + across]


class WindowAttention(nnx.Module):
    """By the cosine, within each window."""

    def __init__(self, width: int, heads: int, window: int, shifted: bool, *, rngs: nnx.Rngs):
        self.half = False
        self.heads, self.window, self.shifted = heads, window, shifted
        self.query = Dense(width, width, rngs=rngs)
        self.key = Dense(width, width, bias=False, rngs=rngs)
        self.value = Dense(width, width, rngs=rngs)
        self.output = Dense(width, width, rngs=rngs)
        self.log_scale = nnx.Param(jnp.full((heads, 1, 1), math.log(10), jnp.float32))
        self.position_bias = PositionBias(heads, window, rngs=rngs)

    def __call__(self, x: FeatureMap) -> FeatureMap:
        side, padded = self.window, _padded(x, self.window)
        batch, rows, columns, width = padded.shape
        down, across = (side // 2 * (self.shifted and n > side) for n in (rows, columns))
        tokens = _windows(jnp.roll(padded, (-down, -across), (1, 2)), side)
        query, key, value = (
            project(tokens).reshape(*tokens.shape[:3], self.heads, -1).swapaxes(2, 3)
            for project in (self.query, self.key, self.value)
        )
        # Cosines are multiplied by up to 100, so they stay in float32.
        scale = jnp.exp(jnp.minimum(self.log_scale[...], math.log(100)))[None, None]
        logits = scale * matmul(unit_length(widen(query)), unit_length(widen(key)).mT, half=False)
        logits += self.position_bias()[None, None]
        if down or across:  # what the shift carried round the edge has other neighbours
            row, column = np.indices((1, rows, columns, 1))[1:3]
            parts = _windows(2 * (row >= rows - down) + (column >= columns - across), side)
            logits += np.where(parts == parts.mT, 0, -100).astype(np.float32)[:, :, None]
        y = matmul(fused_softmax(logits), value, self.half).swapaxes(2, 3)
        y = y.reshape(batch, rows // side, columns // side, side, side, width).swapaxes(2, 3)
        y = jnp.roll(y.reshape(padded.shape), (down, across), (1, 2))
        return self.output(y[:, : x.shape[1], : x.shape[2]])


class Layer(Block):
    def __init__(self, attention: WindowAttention, drop_rate: float, *, rngs: nnx.Rngs):
        width = attention.output.kernel.shape[0]
        self.attention = attention
        self.attention_norm, self.mlp_norm = LayerNorm(width, _EPSILON), LayerNorm(width, _EPSILON)
        self.expand = Dense(width, 4 * width, rngs=rngs)
        self.contract = Dense(4 * width, width, rngs=rngs)
        self.drop_rate, self.attention_noise, self.mlp_noise = drop_rate, Noise(rngs), Noise(rngs)

    def forward(self, x: FeatureMap) -> FeatureMap:
        change = self.attention_norm(self.attention(x))
        x += self.attention_noise.drop(change, self.drop_rate, whole_examples=True)
        change = self.mlp_norm(self.contract(fused_gelu(self.expand(x))))
        return x + self.mlp_noise.drop(change, self.drop_rate, whole_examples=True)


class Stage(nnx.Module):
    """It starts by embedding patches of pixels, or by merging two by two of the last stage's."""

    def __init__(self, width: int, layers: list[Layer], first: bool, *, rngs: nnx.Rngs):
        self.embed = Conv(3, width, 4, 4, padding=0, rngs=rngs) if first else None
        self.merge = None if first else Dense(2 * width, width, bias=False, rngs=rngs)
        self.norm, self.layers = LayerNorm(width, _EPSILON), nnx.List(layers)

    def __call__(self, x: FeatureMap) -> FeatureMap:
        if self.embed is not None:
            x = self.embed(x)
        if self.merge is not None:
            x = _padded(x, 2)
            x = x.reshape(len(x), x.shape[1] // 2, 2, -1, 2, x.shape[3]).transpose(0, 1, 3, 4, 2, 5)
            x = self.merge(x.reshape(*x.shape[:3], -1))
        x = self.norm(x)
        for layer in self.layers:
            x = layer(x)
        return x


class Swin(Backbone):
    """Swin Transformer V2 (Liu et al. 2022). The defaults make its tiny form.

    It maps images of shape (batch, height, width, 3) to four feature maps, at 1/4 to 1/32 of the
    image's size. In training mode, it drops whole residual branches at random.

    Args:
        depths: The number of blocks in each stage.
        widths: The channels of each stage. Each is twice the one before.
        heads: The attention heads of each stage.
        window: The side of the windows within which positions attend to each other.
        rngs: For the initial weights, and for dropping branches.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> backbone = models.Swin(depths=(2, 2, 2, 2), rngs=nnx.Rngs(0))
        >>> stages = backbone(jnp.ones((2, 224, 224, 3)))
        >>> len(stages), stages[-1].shape
        (4, (2, 7, 7, 768))
    """

    after_stages = ("norm",)

    def __init__(
        self,
        depths: Sequence[int] = (2, 2, 6, 2),
        widths: Sequence[int] = (96, 192, 384, 768),
        heads: Sequence[int] = (3, 6, 12, 24),
        window: int = 8,
        *,
        rngs: nnx.Rngs,
    ):
        self.widths = tuple(widths)
        rates = iter(np.linspace(0, _LAST_DROP_RATE, sum(depths)).tolist())
        self.stages: nnx.List[Stage] = nnx.List()
        for index, (depth, width, count) in enumerate(zip(depths, widths, heads, strict=True)):
            attentions = (
                WindowAttention(width, count, window, i % 2 > 0, rngs=rngs) for i in range(depth)
            )
            layers = [Layer(attention, next(rates), rngs=rngs) for attention in attentions]
            self.stages.append(Stage(width, layers, not index, rngs=rngs))
        self.norm = LayerNorm(widths[-1], _EPSILON)

    def __call__(self, images: Images) -> list[FeatureMap]:
        maps = [imagenet_normalize(images)]
        for stage in self.stages:
            maps.append(stage(maps[-1]))
        return [*maps[1:-1], self.norm(maps[-1])]
