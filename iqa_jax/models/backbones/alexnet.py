"""AlexNet (Krizhevsky et al. 2012), in the one-column form that torchvision has weights for."""

from collections.abc import Sequence

from flax import nnx

from iqa_jax.errors import UsageError
from iqa_jax.models.backbones.base import Backbone, FeatureMap, Images, imagenet_normalize
from iqa_jax.nn.layers import Conv, max_pool, relu
from iqa_jax.nn.products import widen

_SHAPES = ((11, 4, 2), (5, 1, 2), (3, 1, 1), (3, 1, 1), (3, 1, 1))  # size, stride, padding
_SMALLEST = 31


class AlexNet(Backbone):
    """AlexNet (Krizhevsky et al. 2012), in torchvision's one-column form.

    It maps images of shape (batch, height, width, 3) to three feature maps, each taken before its
    pooling, at about 1/4, 1/8 and 1/16 of the image's size.

    Args:
        widths: The channels of the five convolutions.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> backbone = models.AlexNet(rngs=nnx.Rngs(0))
        >>> stages = backbone(jnp.ones((2, 224, 224, 3)))
        >>> len(stages), stages[-1].shape
        (3, (2, 13, 13, 256))
    """

    def __init__(self, widths: Sequence[int] = (64, 192, 384, 256, 256), *, rngs: nnx.Rngs):
        self.widths = (*widths[:2], widths[-1])
        convs = [
            Conv(inputs, outputs, size, stride, padding=padding, rngs=rngs)
            for inputs, outputs, (size, stride, padding) in zip(
                (3, *widths), widths, _SHAPES, strict=False
            )
        ]
        self.stages = nnx.List([nnx.List(part) for part in (convs[:1], convs[1:2], convs[2:])])

    def __call__(self, images: Images) -> list[FeatureMap]:
        if min(images.shape[1:3]) < _SMALLEST:
            raise UsageError(f"AlexNet needs views of {_SMALLEST} pixels or more.")
        maps: list[FeatureMap] = []
        for stage in self.stages:
            x = max_pool(maps[-1], 3) if maps else imagenet_normalize(images)
            for conv in stage:
                x = relu(conv(x))
            maps.append(x)
        return [widen(x) for x in maps]
