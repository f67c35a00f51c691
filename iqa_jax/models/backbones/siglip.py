"""The vision tower of SigLIP (Zhai et al. 2023)."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.models.backbones.base import Backbone, FeatureMap, Images, Saliency, Stages, centre
from iqa_jax.models.backbones.vit import Attention, Layer, Tokens, patch_positions
from iqa_jax.nn.fused import LayerNorm, fused_softmax, fused_tanh_gelu
from iqa_jax.nn.layers import Conv, Dense


class AttentionPool(nnx.Module):
    """One learned probe attends to the patches.

    The probe is a constant, so no patch needs a key or a value of its own: the keys' weights fold
    into the probe, and the values' apply after the pooling.
    """

    def __init__(self, width: int, heads: int, hidden: int, epsilon: float, *, rngs: nnx.Rngs):
        self.heads, self.exact = heads, True
        self.probe = nnx.Param(jax.random.normal(rngs(), (1, 1, width)))
        self.attention = Attention(width, heads, rngs=rngs)
        self.mlp_norm = LayerNorm(width, epsilon)
        self.expand = Dense(width, hidden, rngs=rngs)
        self.contract = Dense(hidden, width, rngs=rngs)

    def shares(self, x: Tokens) -> Float[Array, "batch heads tokens"]:
        query = self.attention.query(self.probe[...]).reshape(self.heads, -1)
        keys = self.attention.key.kernel[...].reshape(-1, *query.shape)
        probes = jnp.einsum("whd,hd->wh", keys, query) * query.shape[1] ** -0.5
        return fused_softmax(jnp.einsum("btw,wh->bth", x, probes).mT)

    def __call__(self, pooled: Float[Array, "batch heads width"]) -> Float[Array, "batch width"]:
        """`pooled` is each head's weighted mean of the patches."""
        value = self.attention.value
        assert value.bias is not None
        kernel = value.kernel[...].reshape(pooled.shape[-1], self.heads, -1)
        x = jnp.einsum("bhw,whd->bhd", pooled, kernel).reshape(len(pooled), -1)
        x = self.attention.output(x + value.bias[None])
        return x + self.contract(fused_tanh_gelu(self.expand(self.mlp_norm(x))))


class SigLIP(Backbone):
    """The vision tower of SigLIP (Zhai et al. 2023). The defaults make its base form.

    It maps images of shape (batch, height, width, 3) to the patch tokens after each block, as
    feature maps. It has no class token, so `with_tokens` applies its pooling head to each stage;
    at the last stage, that gives the image's embedding.

    Args:
        width: The channels of every token.
        depth: The number of blocks.
        heads: The attention heads of each block.
        hidden: The width within each block's two dense layers.
        patch: The side of a patch, in pixels.
        grid: How many patches along a side have a position embedding. Other sizes resample them.
        epsilon: That of the layer normalisation.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> backbone = models.SigLIP(rngs=nnx.Rngs(0))
        >>> stages = backbone(jnp.ones((2, 224, 224, 3)))
        >>> len(stages), stages[-1].shape
        (12, (2, 14, 14, 768))
    """

    has_class_token = True
    after_stages = ("norm", "pool")

    def __init__(
        self,
        width: int = 768,
        depth: int = 12,
        heads: int = 12,
        hidden: int = 3072,
        patch: int = 16,
        grid: int = 14,
        epsilon: float = 1e-6,
        *,
        rngs: nnx.Rngs,
    ):
        self.widths = (width,) * depth
        self.embed = Conv(3, width, patch, patch, padding=0, rngs=rngs)
        self.positions = nnx.Param(0.02 * jax.random.normal(rngs(), (grid**2, width)))
        sizes = width, heads, hidden
        self.blocks = nnx.List(
            [Layer(*sizes, False, epsilon, fused_tanh_gelu, rngs=rngs) for _ in range(depth)]
        )
        self.blocks[0].exact = True
        self.norm = LayerNorm(width, epsilon)
        self.pool = AttentionPool(*sizes, epsilon, rngs=rngs)

    def __call__(self, images: Images) -> list[FeatureMap]:
        patches = self.embed(centre(images))
        patches += patch_positions(self.positions[...], *patches.shape[1:3])
        x, stages = jax.lax.collapse(patches, 1, 3), []
        for block in self.blocks:
            x = block(x)
            stages.append(x.reshape(patches.shape))
        return stages

    def with_tokens(self, images: Images) -> Stages:
        stages = self(images)
        pooled = [self.pool.shares(x) @ x for x in map(self._tokens, stages)]
        tokens = jnp.split(self.pool(jnp.concatenate(pooled)), len(stages))
        return list(zip(stages, tokens, strict=True))

    def saliency(self, stages: Stages) -> Saliency:
        """Where the pooling head looks."""
        return [self.pool.shares(self._tokens(stages[-1][0])).mean(1)] * len(stages)

    def _tokens(self, stage: FeatureMap) -> Tokens:
        return self.norm(jax.lax.collapse(stage, 1, 3))
