"""ResNet (He et al. 2016), with the stride on the 3x3 convolution as in published weights."""

from collections.abc import Sequence

from flax import nnx

from iqa_jax.models.backbones.base import Backbone, FeatureMap, Images, imagenet_normalize
from iqa_jax.nn.layers import Block, Conv, batch_norm, max_pool, relu
from iqa_jax.nn.products import widen


class ConvNorm(nnx.Module):
    def __init__(self, inputs: int, outputs: int, size: int, stride: int, *, rngs: nnx.Rngs):
        self.conv = Conv(inputs, outputs, size, stride, bias=False, rngs=rngs)
        self.norm = batch_norm(outputs, rngs)

    def __call__(self, x: FeatureMap) -> FeatureMap:
        return self.conv.then(self.norm, x)


class Residual(Block):
    def __init__(self, inputs: int, outputs: int, stride: int, bottleneck: bool, *, rngs: nnx.Rngs):
        narrow = outputs // 4
        shapes = (
            [(inputs, narrow, 1, 1), (narrow, narrow, 3, stride), (narrow, outputs, 1, 1)]
            if bottleneck
            else [(inputs, outputs, 3, stride), (outputs, outputs, 3, 1)]
        )
        self.layers = nnx.List([ConvNorm(*shape, rngs=rngs) for shape in shapes])
        reshapes = stride != 1 or inputs != outputs
        self.shortcut = ConvNorm(inputs, outputs, 1, stride, rngs=rngs) if reshapes else None

    def forward(self, x: FeatureMap) -> FeatureMap:
        residual = x if self.shortcut is None else self.shortcut(x)
        *first, last = self.layers
        for layer in first:
            x = relu(layer(x))
        x = last(x)
        return relu(x + residual.astype(x.dtype))


class ResNet(Backbone):
    """A residual network (He et al. 2016). The defaults make ResNet-50.

    It maps images of shape (batch, height, width, 3) to the feature maps of its groups of blocks,
    at 1/4 to 1/32 of the image's size.

    Args:
        depths: The number of blocks in each stage.
        widths: The channels of each stage's output.
        bottleneck: Whether a block has three convolutions, as from ResNet-50 on, or two.
        stem_width: The channels of the first convolution.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> backbone = models.ResNet(depths=(1, 1, 1, 1), rngs=nnx.Rngs(0))
        >>> stages = backbone(jnp.ones((2, 224, 224, 3)))
        >>> len(stages), stages[-1].shape
        (4, (2, 7, 7, 2048))
    """

    def __init__(
        self,
        depths: Sequence[int] = (3, 4, 6, 3),
        widths: Sequence[int] = (256, 512, 1024, 2048),
        bottleneck: bool = True,
        stem_width: int = 64,
        *,
        rngs: nnx.Rngs,
    ):
        self.widths = tuple(widths)
        self.stem = ConvNorm(3, stem_width, 7, 2, rngs=rngs)
        self.stages: nnx.List[nnx.List[Residual]] = nnx.List()
        inputs = stem_width
        for index, (depth, width) in enumerate(zip(depths, widths, strict=True)):
            blocks = [Residual(inputs, width, 2 if index else 1, bottleneck, rngs=rngs)]
            blocks += [Residual(width, width, 1, bottleneck, rngs=rngs) for _ in range(depth - 1)]
            self.stages.append(nnx.List(blocks))
            inputs = width

    def __call__(self, images: Images) -> list[FeatureMap]:
        x = relu(self.stem(imagenet_normalize(images)))
        x = max_pool(x, 3, padding=1)
        maps = []
        for stage in self.stages:
            for block in stage:
                x = block(x)
            maps.append(widen(x))
        return maps
