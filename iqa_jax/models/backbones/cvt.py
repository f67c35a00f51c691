"""CvT, the convolutional vision transformer (Wu et al. 2021)."""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.models.backbones.base import Backbone, FeatureMap, Images, imagenet_normalize
from iqa_jax.nn.fused import fused_gelu
from iqa_jax.nn.layers import Attend, Block, Conv, Dense, batch_norm
from iqa_jax.nn.modes import Noise

ClassToken = Float[Array, "batch zero_or_one width"]
_LAST_DROP_RATE = 0.1  # of whole residual branches, rising from 0 over the last stage


def _layer_norm(width: int, rngs: nnx.Rngs) -> nnx.LayerNorm:
    return nnx.LayerNorm(width, epsilon=1e-5, rngs=rngs)


def _tokens(token: ClassToken, x: FeatureMap) -> Array:
    return jnp.concatenate([token, x.reshape(len(x), -1, x.shape[-1])], axis=1)


class Projection(nnx.Module):
    """A depthwise convolution, which the class token skips, and then a dense layer."""

    def __init__(self, width: int, stride: int, *, rngs: nnx.Rngs):
        self.conv = Conv(width, width, 3, stride, groups=width, bias=False, rngs=rngs)
        self.norm = batch_norm(width, rngs)
        self.dense = Dense(width, width, rngs=rngs)

    def __call__(self, token: ClassToken, x: FeatureMap) -> Array:
        return self.dense(_tokens(token, self.conv.then(self.norm, x)))


class Layer(Block):
    quick_gelu = False  # `CvT` sets it

    def __init__(self, width: int, heads: int, drop_rate: float, *, rngs: nnx.Rngs):
        self.attention_norm, self.mlp_norm = _layer_norm(width, rngs), _layer_norm(width, rngs)
        self.query = Projection(width, 1, rngs=rngs)
        self.key = Projection(width, 2, rngs=rngs)
        self.value = Projection(width, 2, rngs=rngs)
        self.attend = Attend(heads, width**-0.5)  # the whole width, not a head's
        self.output = Dense(width, width, rngs=rngs)
        self.expand = Dense(width, 4 * width, rngs=rngs)
        self.contract = Dense(4 * width, width, rngs=rngs)
        self.drop_rate, self.attention_noise, self.mlp_noise = drop_rate, Noise(rngs), Noise(rngs)

    def forward(self, token: ClassToken, x: FeatureMap) -> tuple[ClassToken, FeatureMap]:
        def split(tokens: Array) -> tuple[ClassToken, FeatureMap]:
            return tokens[:, : token.shape[1]], tokens[:, token.shape[1] :].reshape(x.shape)

        tokens = _tokens(token, x)
        normed = split(self.attention_norm(tokens))
        change = self.output(self.attend(*(f(*normed) for f in (self.query, self.key, self.value))))
        tokens += self.attention_noise.drop(change, self.drop_rate, whole_examples=True)
        hidden = self.expand(self.mlp_norm(tokens))
        hidden = hidden * nnx.sigmoid(1.702 * hidden) if self.quick_gelu else fused_gelu(hidden)
        change = self.contract(hidden)
        return split(tokens + self.mlp_noise.drop(change, self.drop_rate, whole_examples=True))


class Stage(nnx.Module):
    def __init__(
        self, inputs: int, width: int, depth: int, heads: int, last: bool, *, rngs: nnx.Rngs
    ):
        size, stride, padding = (7, 4, 2) if inputs == 3 else (3, 2, 1)
        self.embed = Conv(inputs, width, size, stride, padding=padding, rngs=rngs)
        self.norm = _layer_norm(width, rngs)
        self.class_token = nnx.Param(jnp.zeros((1, 1, width))) if last else None
        rates = np.linspace(0, _LAST_DROP_RATE * last, depth).tolist()
        self.layers = nnx.List([Layer(width, heads, rate, rngs=rngs) for rate in rates])

    def __call__(self, x: FeatureMap) -> FeatureMap:
        x = self.norm(self.embed(x))
        token = (
            jnp.zeros((1, 0, x.shape[-1])) if self.class_token is None else self.class_token[...]
        )
        token = jnp.tile(token, (len(x), 1, 1))
        for layer in self.layers:
            token, x = layer(token, x)
        return x


class CvT(Backbone):
    """The convolutional vision transformer (Wu et al. 2021). The defaults make RichIQA's CvT-21.

    It maps images of shape (batch, height, width, 3) to three feature maps, at 1/4, 1/8 and 1/16
    of the image's size. In training mode, the last stage drops whole residual branches at random.

    Args:
        depths: The number of blocks in each of the three stages.
        widths: The channels of each stage.
        heads: The attention heads of each stage.
        quick_gelu: Whether the activation is x * sigmoid(1.702 x), as in the authors' code and in
            RichIQA's, or the exact GELU, as in transformers.
        rngs: For the initial weights, and for dropping branches.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> backbone = models.CvT(depths=(1, 1, 1), rngs=nnx.Rngs(0))
        >>> stages = backbone(jnp.ones((2, 224, 224, 3)))
        >>> len(stages), stages[-1].shape
        (3, (2, 14, 14, 384))
    """

    def __init__(
        self,
        depths: Sequence[int] = (1, 4, 16),
        widths: Sequence[int] = (64, 192, 384),
        heads: Sequence[int] = (1, 3, 6),
        *,
        quick_gelu: bool = False,
        rngs: nnx.Rngs,
    ):
        self.widths = tuple(widths)
        shapes = zip((3, *widths), widths, depths, heads, (False, False, True), strict=False)
        self.stages = nnx.List([Stage(*shape, rngs=rngs) for shape in shapes])
        self.set_attributes(quick_gelu=quick_gelu)

    def __call__(self, images: Images) -> list[FeatureMap]:
        maps = [imagenet_normalize(images)]
        for stage in self.stages:
            maps.append(stage(maps[-1]))
        return maps[1:]
