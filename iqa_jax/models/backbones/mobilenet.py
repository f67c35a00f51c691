"""MobileNetV2 (Sandler et al. 2018)."""

import itertools
from collections.abc import Sequence

import jax.numpy as jnp
from flax import nnx

from iqa_jax.models.backbones.base import Backbone, FeatureMap, Images, imagenet_normalize
from iqa_jax.nn.layers import Block, Conv, batch_norm
from iqa_jax.nn.products import widen

DEPTHS = (3, 3, 7, 4)  # the blocks at each size of the map
_WIDTHS = (32, 16, 24, 24, 32, 32, 32, 64, 64, 64, 64, 96, 96, 96, 160, 160, 160, 320, 1280)


class ConvNorm(nnx.Module):
    def __init__(self, conv: Conv, linear: bool = False, *, rngs: nnx.Rngs):
        self.conv, self.linear = conv, linear
        self.norm = batch_norm(conv.kernel.shape[-1], rngs)

    def __call__(self, x: FeatureMap) -> FeatureMap:
        x = self.norm(self.conv(x))
        return x if self.linear else jnp.clip(x, 0, 6)


def _pointwise(inputs: int, outputs: int, rngs: nnx.Rngs, linear: bool = False) -> ConvNorm:
    return ConvNorm(Conv(inputs, outputs, 1, bias=False, rngs=rngs), linear, rngs=rngs)


class InvertedResidual(Block):
    def __init__(self, inputs: int, outputs: int, stride: int, expansion: int, *, rngs: nnx.Rngs):
        wide = expansion * inputs
        self.residual = stride == 1 and inputs == outputs
        self.expand = _pointwise(inputs, wide, rngs) if expansion > 1 else nnx.identity
        depthwise = Conv(wide, wide, 3, stride, groups=wide, bias=False, rngs=rngs)
        self.depthwise = ConvNorm(depthwise, rngs=rngs)
        self.contract = _pointwise(wide, outputs, rngs, linear=True)

    def forward(self, x: FeatureMap) -> FeatureMap:
        change = self.contract(self.depthwise(self.expand(x)))
        return x + change if self.residual else change


class MobileNet(Backbone):
    """MobileNetV2 (Sandler et al. 2018).

    It maps images of shape (batch, height, width, 3) to four feature maps, at 1/4 to 1/32 of the
    image's size. The last ends in the wide convolution.

    Args:
        widths: The channels of the stem, of each of the 17 blocks, and of the last convolution.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> backbone = models.MobileNet(rngs=nnx.Rngs(0))
        >>> stages = backbone(jnp.ones((2, 224, 224, 3)))
        >>> len(stages), stages[-1].shape
        (4, (2, 7, 7, 1280))
    """

    def __init__(self, widths: Sequence[int] = _WIDTHS, *, rngs: nnx.Rngs):
        ends = list(itertools.accumulate(DEPTHS))
        self.widths = (*(widths[end] for end in ends[:-1]), widths[-1])
        self.stem = ConvNorm(Conv(3, widths[0], 3, 2, bias=False, rngs=rngs), rngs=rngs)
        layers: list[nnx.Module] = [
            InvertedResidual(*pair, 2 if i in (1, *ends) else 1, 6 if i else 1, rngs=rngs)
            for i, pair in enumerate(itertools.pairwise(widths[:-1]))
        ]
        layers.append(_pointwise(widths[-2], widths[-1], rngs))
        cuts = itertools.pairwise([0, *ends[:-1], None])
        self.stages = nnx.List([nnx.List(layers[start:stop]) for start, stop in cuts])

    def __call__(self, images: Images) -> list[FeatureMap]:
        x, maps = self.stem(imagenet_normalize(images)), []
        for stage in self.stages:
            for layer in stage:
                x = layer(x)
            maps.append(widen(x))
        return maps
