"""MANIQA (Yang et al. 2022): attention across channels and in windows, on a ViT's blocks."""

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.errors import UsageError
from iqa_jax.models.backbones.base import Backbone, FeatureMap, Images
from iqa_jax.models.backbones.vit import VisionTransformer
from iqa_jax.models.base import Model, WeightedMeanScore
from iqa_jax.nn.layers import Attend, Block, Conv, Dense
from iqa_jax.nn.modes import Noise
from iqa_jax.nn.products import widen

_HEADS, _WINDOW = 4, 4


class ChannelAttention(Block):
    """Channels attend to each other; their values over the positions are their vectors."""

    dropout = 0.0  # MANIQA sets it

    def __init__(self, positions: int, *, rngs: nnx.Rngs):
        self.projections = nnx.List([Dense(positions, positions, rngs=rngs) for _ in range(3)])
        self.attend, self.noise = Attend(1, positions**-0.5), Noise(rngs)

    def forward(self, x: Float[Array, "batch channels positions"]) -> Array:
        change = self.attend(*(project(x) for project in self.projections))
        return x + self.noise.drop(
            change.mT.reshape(x.shape), self.dropout
        )  # reshaped, as released


def _windows(x: Array) -> Array:
    """(batch, side, side, width) to (batch, windows, positions, width)."""
    count = x.shape[1] // _WINDOW
    x = x.reshape(len(x), count, _WINDOW, count, _WINDOW, -1).swapaxes(2, 3)
    return x.reshape(len(x), count**2, _WINDOW**2, -1)


class SwinLayer(Block):
    """Attention within windows, which are shifted by `shift` (Liu et al. 2021)."""

    def __init__(self, width: int, hidden: int, shift: int, *, rngs: nnx.Rngs):
        self.shift = shift
        self.attention_norm = nnx.LayerNorm(width, epsilon=1e-5, rngs=rngs)
        self.project = Dense(width, 3 * width, rngs=rngs)
        self.offsets = nnx.Param(0.02 * jax.random.normal(rngs(), (_HEADS, (2 * _WINDOW - 1) ** 2)))
        self.output = Dense(width, width, rngs=rngs)
        self.mlp_norm = nnx.LayerNorm(width, epsilon=1e-5, rngs=rngs)
        self.expand, self.contract = (
            Dense(width, hidden, rngs=rngs),
            Dense(hidden, width, rngs=rngs),
        )

    def forward(self, x: FeatureMap) -> FeatureMap:
        batch, side, _, width = x.shape
        tokens = _windows(self.project(jnp.roll(self.attention_norm(x), -self.shift, (1, 2))))
        q, k, v = jnp.moveaxis(widen(tokens).reshape(*tokens.shape[:3], 3, _HEADS, -1), 3, 0)
        logits = jnp.einsum("bwihc,bwjhc->bwhij", q, k) * q.shape[-1] ** -0.5 + self._bias(side)
        mixed = jnp.einsum("bwhij,bwjhc->bwihc", nnx.softmax(logits), v)
        mixed = mixed.reshape(batch, side // _WINDOW, -1, _WINDOW, _WINDOW, width).swapaxes(2, 3)
        x += self.output(jnp.roll(mixed.reshape(x.shape), self.shift, (1, 2)))
        return x + self.contract(nnx.gelu(self.expand(self.mlp_norm(x)), approximate=False))

    def _bias(self, side: int) -> Array:
        """A learned value for each relative position; and a bar between opposite image edges."""
        rows, columns = np.indices((_WINDOW, _WINDOW)).reshape(2, -1)
        down, across = (np.subtract.outer(p, p) + _WINDOW - 1 for p in (rows, columns))
        wrapped = np.arange(side) >= side - self.shift
        regions = _windows(np.add.outer(2 * wrapped, wrapped)[None, :, :, None])
        apart = regions != regions.swapaxes(-1, -2)
        return (
            self.offsets[...][:, down * (2 * _WINDOW - 1) + across][None, None]
            - 100 * apart[:, :, None]
        )


class Stage(nnx.Module):
    def __init__(
        self, inputs: int, width: int, hidden: int, side: int, factor: float, *, rngs: nnx.Rngs
    ):
        self.factor = factor
        self.channel_attention = nnx.Sequential(
            *(ChannelAttention(side**2, rngs=rngs) for _ in range(2))
        )
        self.narrow = Dense(inputs, width, rngs=rngs)
        shifts = (0, _WINDOW // 2 if side > _WINDOW else 0)
        self.groups = nnx.List(
            [
                nnx.Sequential(
                    *(SwinLayer(width, hidden, shift, rngs=rngs) for shift in shifts),
                    Conv(width, width, 3, init=nnx.initializers.lecun_normal(), rngs=rngs),
                )
                for _ in range(2)
            ]
        )

    def __call__(self, x: FeatureMap) -> FeatureMap:
        by_channel = x.reshape(len(x), -1, x.shape[-1]).mT
        x = widen(self.narrow(self.channel_attention(by_channel).mT.reshape(x.shape)))
        for group in self.groups:
            x += self.factor * nnx.relu(group(x))
        return x


class Branch(nnx.Module):
    dropout = 0.0  # MANIQA sets it

    def __init__(self, width: int, *, rngs: nnx.Rngs):
        self.first, self.noise = Dense(width, width, rngs=rngs), Noise(rngs)
        self.second = Dense(width, 1, init=nnx.initializers.normal(1e-3), rngs=rngs)

    def __call__(self, x: FeatureMap) -> FeatureMap:
        return self.second(self.noise.drop(nnx.relu(self.first(x)), self.dropout))


class MANIQAEncoder(nnx.Module):
    def __init__(
        self,
        backbone: Backbone,
        size: int,
        width: int,
        factor: float,
        dropout: float,
        weigh_views: bool,
        straight_through: bool,
        *,
        rngs: nnx.Rngs,
    ):
        side = size // backbone.embed.size if isinstance(backbone, VisionTransformer) else 0
        if not side or side % _WINDOW or width % (2 * _HEADS):
            raise UsageError(
                "MANIQA needs a ViT, views of 4n patches a side, and a width that 8 divides."
            )
        self.backbone, self.weigh_views = backbone, weigh_views
        self.straight_through = straight_through
        self.blocks = (len(backbone.widths) // 2, len(backbone.widths) // 2 + 4)  # 6 to 9 of 12
        inputs = sum(backbone.widths[slice(*self.blocks)])
        self.first = Stage(inputs, width, width, side, factor, rngs=rngs)
        self.second = Stage(width, width // 2, width, side, factor, rngs=rngs)
        self.score, self.weight = Branch(width // 2, rngs=rngs), Branch(width // 2, rngs=rngs)
        self.set_attributes(dropout=dropout)

    def __call__(self, images: Images) -> Float[Array, "batch 2"]:
        x = self.second(self.first(jnp.concatenate(self.backbone(images)[slice(*self.blocks)], -1)))
        # Scores start in mid-scale: at zero, the ReLU would pass no gradient to half of them.
        raw, weights = 0.5 + self.score(x), nnx.sigmoid(self.weight(x))
        scores = nnx.relu(raw)
        if self.straight_through:
            scores = jax.lax.stop_gradient(scores) + (raw - jax.lax.stop_gradient(raw))
        total = weights.sum((1, 2)) + 1e-8
        weight = total if self.weigh_views else jnp.ones_like(total)
        return jnp.concatenate([(scores * weights).sum((1, 2)) / total, weight], axis=-1)


class MANIQA(Model):
    """Scores a ViT's middle blocks by attention over channels and windows (Yang et al. 2022).

    A call maps images of shape (batch, size, size, 3) to a `Prediction` of scores of
    shape (batch,). See `Model` for several views of an image.

    Args:
        backbone: A `VisionTransformer`. The paper has ViT-B/8.
        size: The side of every view, a multiple of four patches.
        width: The channels of the first of its two stages, a multiple of 8.
        swin_factor: The weight of each group of Swin layers beside its shortcut.
        dropout: The share of values that training drops.
        weigh_views: Whether a view counts by the sum of its positions' weights. In the authors'
            code, all count alike.
        straight_through: Whether gradients skip the ReLU on the scores. In the authors' code they
            do not, so a step that takes all scores below zero ends the learning.
        rngs: For the initial weights and for dropout.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> rngs = nnx.Rngs(0)
        >>> backbone = models.VisionTransformer(patch=8, grid=28, rngs=rngs)
        >>> model = models.MANIQA(backbone, rngs=rngs)
        >>> model(jnp.ones((2, 224, 224, 3))).mos.shape
        (2,)
    """

    def __init__(
        self,
        backbone: Backbone,
        *,
        size: int = 224,
        width: int = 768,
        swin_factor: float = 0.8,
        dropout: float = 0.1,
        weigh_views: bool = False,
        straight_through: bool = True,
        rngs: nnx.Rngs,
    ):
        encoder = MANIQAEncoder(
            backbone, size, width, swin_factor, dropout, weigh_views, straight_through, rngs=rngs
        )
        super().__init__(encoder, WeightedMeanScore())
