"""Plain stacks of 3x3 convolutions: VGG (Simonyan and Zisserman 2015), and DBCNN's S-CNN."""

from collections.abc import Sequence

from flax import nnx

from iqa_jax.models.backbones.base import Backbone, FeatureMap, Images, imagenet_normalize
from iqa_jax.nn.layers import Block, Conv, batch_norm, max_pool, relu
from iqa_jax.nn.products import widen


class Stage(Block):
    def __init__(self, inputs: int, width: int, depth: int, *, rngs: nnx.Rngs):
        self.convs = nnx.List(
            [Conv(width if i else inputs, width, 3, rngs=rngs) for i in range(depth)]
        )

    def forward(self, x: FeatureMap) -> FeatureMap:
        for conv in self.convs:
            x = relu(conv(x))
        return x


class VGG(Backbone):
    """A plain stack of 3x3 convolutions (Simonyan and Zisserman 2015). The defaults make VGG-16.

    It maps images of shape (batch, height, width, 3) to each stage's feature map before its
    pooling, so the fifth is at 1/16 of the image's size.

    Args:
        depths: The number of convolutions in each stage.
        widths: The channels of each stage.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> backbone = models.VGG(rngs=nnx.Rngs(0))
        >>> stages = backbone(jnp.ones((2, 224, 224, 3)))
        >>> len(stages), stages[-1].shape
        (5, (2, 14, 14, 512))
    """

    def __init__(
        self,
        depths: Sequence[int] = (2, 2, 3, 3, 3),
        widths: Sequence[int] = (64, 128, 256, 512, 512),
        *,
        rngs: nnx.Rngs,
    ):
        self.widths = tuple(widths)
        shapes = zip((3, *widths), widths, depths, strict=False)
        self.stages = nnx.List([Stage(*shape, rngs=rngs) for shape in shapes])

    def __call__(self, images: Images) -> list[FeatureMap]:
        maps: list[FeatureMap] = []
        for stage in self.stages:
            x = max_pool(maps[-1], 2) if maps else imagenet_normalize(images)
            maps.append(stage(x))
        return [widen(x) for x in maps]


class SyntheticCNN(Backbone):
    """DBCNN's second stream (Zhang et al. 2020): one stage, at 1/16 of the image's size."""

    def __init__(self, widths: Sequence[int], *, rngs: nnx.Rngs):
        self.widths = (widths[-1],)
        shapes = zip((3, *widths), widths, (1, 2, 1, 2, 1, 2, 1, 1, 2), strict=False)
        self.convs = nnx.List([Conv(i, o, 3, stride, rngs=rngs) for i, o, stride in shapes])
        self.norms = nnx.List([batch_norm(width, rngs) for width in widths])

    def __call__(self, images: Images) -> list[FeatureMap]:
        x = imagenet_normalize(images)
        for conv, norm in zip(self.convs, self.norms, strict=True):
            x = relu(conv.then(norm, x))
        return [widen(x)]
