"""HyperIQA (Su et al. 2020): the content writes the weights of a small network that scores."""

import itertools

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.errors import UsageError
from iqa_jax.models.backbones.base import Backbone, FeatureMap, Images
from iqa_jax.models.backbones.resnet import ResNet
from iqa_jax.models.base import Model, WeightedMeanScore
from iqa_jax.nn.layers import Conv, Dense
from iqa_jax.nn.products import widen


class LocalDistortion(nnx.Module):
    """A stage's map, averaged over windows as large as the last stage's whole map."""

    def __init__(self, inputs: int, narrow: int, cells: int, outputs: int, *, rngs: nnx.Rngs):
        self.cells = cells
        self.conv = Conv(inputs, narrow, 1, bias=False, rngs=rngs)
        self.dense = Dense(narrow * cells**2, outputs, rngs=rngs)

    def __call__(self, x: FeatureMap) -> Array:
        window = x.shape[1] // self.cells
        x = self.conv(x).reshape(len(x), self.cells, window, self.cells, window, -1)
        return self.dense(x.mean((2, 4)).reshape(len(x), -1))


class GeneratedLayer(nnx.Module):
    """A dense layer whose weights and bias are computed from each image's content map."""

    def __init__(self, content: int, side: int, inputs: int, outputs: int, *, rngs: nnx.Rngs):
        self.shape = outputs, inputs
        self.bias = Dense(content, outputs, rngs=rngs)
        self.weights: Conv | Dense = (
            Conv(
                content,
                -(-inputs * outputs // side**2),
                3,
                init=nnx.initializers.lecun_normal(),
                rngs=rngs,
            )
            if outputs > 1
            else Dense(content, inputs, rngs=rngs)
        )

    def __call__(self, x: Array, content: FeatureMap) -> Array:
        (outputs, inputs), summary = self.shape, content.mean((1, 2))
        weights = (
            jnp.moveaxis(self.weights(content), -1, 1) if outputs > 1 else self.weights(summary)
        )
        weights = weights.reshape(len(x), -1)[:, : outputs * inputs].reshape(-1, outputs, inputs)
        return jnp.einsum("boi,bi->bo", widen(weights), widen(x)) + self.bias(summary)


class HyperIQAEncoder(nnx.Module):
    def __init__(self, backbone: Backbone, size: int, width: int, *, rngs: nnx.Rngs):
        if not isinstance(backbone, ResNet) or size % 32 or width < 16:
            raise UsageError(
                "HyperIQA needs a ResNet, views of a size that 32 divides, "
                "and a width of 16 or more."
            )
        self.backbone = backbone
        *early, last = backbone.widths
        local = width // 7
        self.local = nnx.List(
            [
                LocalDistortion(w, max(1, w // 16), 8 >> i, local, rngs=rngs)
                for i, w in enumerate(early)
            ]
        )
        self.overall = Dense(last, 2 * width - 3 * local, rngs=rngs)
        widths = itertools.pairwise([last, last // 2, last // 4, width])
        self.content = nnx.List([Conv(i, o, 1, rngs=rngs) for i, o in widths])
        target = itertools.pairwise([2 * width, width, width // 2, width // 4, width // 8, 1])
        self.target = nnx.List(
            [GeneratedLayer(width, size // 32, i, o, rngs=rngs) for i, o in target]
        )

    def __call__(self, images: Images) -> Float[Array, "batch 2"]:
        *early, content = self.backbone(images)
        parts = [pool(x) for pool, x in zip(self.local, early, strict=True)]
        x = jnp.concatenate([*parts, self.overall(content.mean((1, 2)))], axis=-1)
        for conv in self.content:
            content = nnx.relu(conv(content))
        for index, layer in enumerate(self.target):
            x = layer(nnx.sigmoid(x) if index else x, content)
        return jnp.concatenate([0.5 + x / 10, jnp.ones_like(x)], axis=-1)


class HyperIQA(Model):
    """Scores an image with a small network whose weights its content writes (Su et al. 2020).

    A call maps images of shape (batch, size, size, 3) to a `Prediction` of scores of
    shape (batch,). See `Model` for several views of an image.

    Args:
        backbone: A `ResNet`. The paper has ResNet-50.
        size: The side of every view, a multiple of 32.
        width: The channels of the content map.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> rngs = nnx.Rngs(0)
        >>> backbone = models.ResNet(depths=(1, 1, 1, 1), rngs=rngs)
        >>> model = models.HyperIQA(backbone, rngs=rngs)
        >>> model(jnp.ones((2, 224, 224, 3))).mos.shape
        (2,)
    """

    def __init__(self, backbone: Backbone, *, size: int = 224, width: int = 112, rngs: nnx.Rngs):
        super().__init__(HyperIQAEncoder(backbone, size, width, rngs=rngs), WeightedMeanScore())
