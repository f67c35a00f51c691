"""DenseNet (Huang et al. 2017), with bottlenecks and compression."""

from collections.abc import Sequence

import jax.numpy as jnp
from flax import nnx

from iqa_jax.models.backbones.base import Backbone, FeatureMap, Images, imagenet_normalize
from iqa_jax.models.backbones.resnet import ConvNorm
from iqa_jax.nn.layers import Block, Conv, batch_norm, max_pool, relu
from iqa_jax.nn.products import widen


class NormConv(nnx.Module):
    def __init__(self, inputs: int, outputs: int, size: int, *, rngs: nnx.Rngs):
        self.norm = batch_norm(inputs, rngs)
        self.conv = Conv(inputs, outputs, size, bias=False, rngs=rngs)

    def __call__(self, x: FeatureMap) -> FeatureMap:
        return self.conv(relu(self.norm(x)))


class Layer(Block):
    def __init__(self, inputs: int, growth: int, *, rngs: nnx.Rngs):
        self.narrow = NormConv(inputs, 4 * growth, 1, rngs=rngs)
        self.grow = NormConv(4 * growth, growth, 3, rngs=rngs)

    def forward(self, x: FeatureMap) -> FeatureMap:
        return jnp.concatenate([x, self.grow(self.narrow(x))], axis=-1)


class Stage(nnx.Module):
    """A dense block, after the transition that leads to it."""

    def __init__(self, inputs: int, depth: int, growth: int, first: bool, *, rngs: nnx.Rngs):
        start = inputs if first else inputs // 2
        self.width = start + depth * growth
        self.transition = None if first else NormConv(inputs, start, 1, rngs=rngs)
        self.layers = nnx.List([Layer(start + i * growth, growth, rngs=rngs) for i in range(depth)])

    def __call__(self, x: FeatureMap) -> FeatureMap:
        if self.transition is not None:
            rows, columns = x.shape[1] // 2, x.shape[2] // 2
            x = self.transition(x)[:, : 2 * rows, : 2 * columns]
            x = x.reshape(len(x), rows, 2, columns, 2, -1).mean((2, 4))
        for layer in self.layers:
            x = layer(x)
        return x


class DenseNet(Backbone):
    """A densely connected network (Huang et al. 2017). The defaults make DenseNet-121.

    It maps images of shape (batch, height, width, 3) to the feature maps of its dense blocks, at
    1/4 to 1/32 of the image's size. The last is normalised, as the classifier would see it.

    Args:
        depths: The number of layers in each dense block.
        growth: The channels that each layer adds.
        stem_width: The channels of the first convolution.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> backbone = models.DenseNet(depths=(2, 2, 2, 2), rngs=nnx.Rngs(0))
        >>> stages = backbone(jnp.ones((2, 224, 224, 3)))
        >>> len(stages), stages[-1].shape
        (4, (2, 7, 7, 128))
    """

    after_stages = ("norm",)

    def __init__(
        self,
        depths: Sequence[int] = (6, 12, 24, 16),
        growth: int = 32,
        stem_width: int = 64,
        *,
        rngs: nnx.Rngs,
    ):
        self.stem = ConvNorm(3, stem_width, 7, 2, rngs=rngs)
        stages: list[Stage] = []
        for depth in depths:
            inputs = stages[-1].width if stages else stem_width
            stages.append(Stage(inputs, depth, growth, not stages, rngs=rngs))
        self.stages, self.widths = nnx.List(stages), tuple(stage.width for stage in stages)
        self.norm = batch_norm(self.widths[-1], rngs)

    def __call__(self, images: Images) -> list[FeatureMap]:
        maps = [max_pool(relu(self.stem(imagenet_normalize(images))), 3, padding=1)]
        for stage in self.stages:
            maps.append(stage(maps[-1]))
        return [widen(x) for x in (*maps[1:-1], relu(self.norm(maps[-1])))]
