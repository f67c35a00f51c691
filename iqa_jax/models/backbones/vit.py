"""The Vision Transformer (Dosovitskiy et al. 2021) and its DINOv2 form (Oquab et al. 2024)."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.models.backbones.base import (
    Backbone,
    FeatureMap,
    Images,
    Saliency,
    Stages,
    centre,
    imagenet_normalize,
)
from iqa_jax.nn.fused import LayerNorm, fused_gelu
from iqa_jax.nn.layers import Attend, Block, Conv, Dense
from iqa_jax.nn.products import widen

Tokens = Float[Array, "batch tokens width"]


def bicubic_matrix(source: int, target: int) -> Float[np.ndarray, "target source"]:
    """Resampling weights with a = -0.75, as the weights were trained; JAX's cubic has -0.5."""
    centres = (np.arange(target) + 0.5) * source / target - 0.5
    taps = np.floor(centres).astype(int)[:, None] + np.arange(-1, 3)
    t, a = np.abs(taps - centres[:, None]), -0.75
    weights = np.where(t <= 1, ((a + 2) * t - (a + 3)) * t**2 + 1, a * (((t - 5) * t + 8) * t - 4))
    matrix = np.zeros((target, source), np.float32)
    np.add.at(matrix, (np.arange(target)[:, None], taps.clip(0, source - 1)), weights)
    return matrix


def patch_positions(trained: Float[Array, "patches width"], rows: int, columns: int) -> FeatureMap:
    """The embeddings of a square grid's positions, resampled to another grid."""
    grid = math.isqrt(len(trained))
    if (rows, columns) == (grid, grid):
        return trained.reshape(1, grid, grid, -1)
    down, across = bicubic_matrix(grid, rows), bicubic_matrix(grid, columns)
    resampled = (down @ trained.reshape(grid, -1)).reshape(rows, grid, -1)
    return jnp.einsum("cj,rjw->rcw", across, resampled)[None]


class Attention(nnx.Module):
    def __init__(self, width: int, heads: int, *, rngs: nnx.Rngs):
        self.attend = Attend(heads, (width // heads) ** -0.5)
        self.query = Dense(width, width, rngs=rngs)
        self.key = Dense(width, width, rngs=rngs)
        self.value = Dense(width, width, rngs=rngs)
        self.output = Dense(width, width, rngs=rngs)

    def __call__(self, x: Tokens) -> Tokens:
        return self.output(self.attend(self.query(x), self.key(x), self.value(x)))

    def of_class_token(self, x: Tokens) -> Float[Array, "batch patches"]:
        """The share of the first token's attention that each other token gets, over all heads."""
        # The keys of all tokens are the block's own, so XLA does not compute them again.
        products = widen(self.query(x[:, :1])) * self.key(x)[:, 1:]
        logits = products.reshape(*products.shape[:2], self.attend.heads, -1).sum(-1)
        return jax.nn.softmax(self.attend.scale * logits, axis=1).mean(-1)


class LayerScale(nnx.Module):
    def __init__(self, width: int):
        self.scale = nnx.Param(jnp.ones(width))

    def __call__(self, x: Tokens) -> Tokens:
        return x * self.scale[None, None]


class Layer(Block):
    exact = False  # see `set_precision`

    def __init__(
        self,
        width: int,
        heads: int,
        hidden: int,
        dinov2: bool,
        epsilon: float,
        activation: Callable[[Array], Array] = fused_gelu,
        *,
        rngs: nnx.Rngs,
    ):
        self.activation = activation
        self.attention_norm = LayerNorm(width, epsilon)
        self.attention = Attention(width, heads, rngs=rngs)
        self.attention_scale = LayerScale(width) if dinov2 else nnx.identity
        self.mlp_norm = LayerNorm(width, epsilon)
        self.expand = Dense(width, hidden, rngs=rngs)
        self.contract = Dense(hidden, width, rngs=rngs)
        self.mlp_scale = LayerScale(width) if dinov2 else nnx.identity

    def forward(self, x: Tokens) -> Tokens:
        x += self.attention_scale(self.attention(self.attention_norm(x)))
        hidden = self.activation(self.expand(self.mlp_norm(x)))
        return x + self.mlp_scale(self.contract(hidden))


class VisionTransformer(Backbone):
    """The Vision Transformer (Dosovitskiy et al. 2021). The defaults make ViT-B/16.

    It maps images of shape (batch, height, width, 3), of one patch or more, to the patch tokens
    after each block, as feature maps. `with_tokens` also gives the class tokens.

    Args:
        width: The channels of every token.
        depth: The number of blocks.
        heads: The attention heads of each block.
        hidden: The width within each block's two dense layers.
        patch: The side of a patch, in pixels.
        grid: How many patches along a side have a position embedding. Other sizes resample them.
        dinov2: Whether it has DINOv2's layer scales and pixel normalisation (Oquab et al. 2024).
        epsilon: That of the layer normalisation.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> backbone = models.VisionTransformer(rngs=nnx.Rngs(0))
        >>> stages = backbone(jnp.ones((2, 224, 224, 3)))
        >>> len(stages), stages[-1].shape
        (12, (2, 14, 14, 768))
    """

    has_class_token = True

    def __init__(
        self,
        width: int = 768,
        depth: int = 12,
        heads: int = 12,
        hidden: int = 3072,
        patch: int = 16,
        grid: int = 14,
        dinov2: bool = False,
        epsilon: float = 1e-6,
        *,
        rngs: nnx.Rngs,
    ):
        self.widths = (width,) * depth
        self.dinov2 = dinov2
        self.embed = Conv(3, width, patch, patch, padding=0, rngs=rngs)
        self.class_token = nnx.Param(jnp.zeros((1, 1, width)))
        self.positions = nnx.Param(0.02 * jax.random.normal(rngs(), (1, 1 + grid**2, width)))
        self.blocks = nnx.List(
            [Layer(width, heads, hidden, dinov2, epsilon, rngs=rngs) for _ in range(depth)]
        )
        self.blocks[0].exact = True

    def __call__(self, images: Images) -> list[FeatureMap]:
        return [x for x, _ in self.with_tokens(images)]

    def with_tokens(self, images: Images) -> Stages:
        patches = self.embed(imagenet_normalize(images) if self.dinov2 else centre(images))
        batch, rows, columns, width = patches.shape
        patches += patch_positions(self.positions[0, 1:], rows, columns)
        class_token = jnp.tile(self.class_token[...] + self.positions[:, :1], (batch, 1, 1))
        x = jnp.concatenate([class_token, patches.reshape(batch, -1, width)], axis=1)
        stages: Stages = []
        for block in self.blocks:
            x = block(x)
            stages.append((x[:, 1:].reshape(patches.shape), x[:, 0]))
        return stages

    def saliency(self, stages: Stages) -> Saliency:
        """Where the class token looks in the last third of the blocks, which know objects."""
        shares = []
        for index in range(len(self.blocks) * 2 // 3, len(self.blocks)):
            block, (patches, token) = self.blocks[index], stages[max(index - 1, 0)]
            assert token is not None
            x = jnp.concatenate([token[:, None], jax.lax.collapse(patches, 1, 3)], axis=1)
            shares.append(block.attention.of_class_token(block.attention_norm(x)))
        return [jnp.stack(shares).mean(0)] * len(stages)
