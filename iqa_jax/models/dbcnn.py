"""DBCNN (Zhang, Ma, Yan, Deng and Wang 2020): two streams, pooled bilinearly."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.models.backbones.base import Backbone, Images
from iqa_jax.models.backbones.vgg import SyntheticCNN
from iqa_jax.models.base import Mask, Model, WeightedMeanScore
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.layers import Dense
from iqa_jax.nn.numerics import unit_length


def second_stream(width: int, rngs: nnx.Rngs) -> SyntheticCNN:
    """`width` is that of the last layers: 128 in the paper."""
    return SyntheticCNN([max(1, width * k // 8) for k in (3, 3, 4, 4, 4, 4, 8, 8, 8)], rngs=rngs)


def _linear_matrix(source: int, target: int) -> np.ndarray:
    """Linear resampling that keeps the corners in place."""
    return np.maximum(
        1 - np.abs(np.linspace(0, source - 1, target)[:, None] - np.arange(source)), 0
    )


class DBCNNEncoder(nnx.Module):
    def __init__(self, backbone: Backbone, width: int, *, rngs: nnx.Rngs):
        self.backbone = backbone
        self.second_stream = second_stream(width, rngs)
        self.regressor = Dense(backbone.widths[-1] * width, 1, rngs=rngs)

    def __call__(self, images: Images) -> Float[Array, "batch 2"]:
        first, second = self.backbone(images)[-1], self.second_stream(images)[-1]
        if first.shape[1:3] != second.shape[1:3]:
            down, across = map(_linear_matrix, second.shape[1:3], first.shape[1:3])
            second = jnp.einsum("ri,cj,bijw->brcw", down, across, second)
        products = jnp.einsum("brcv,brcw->bvw", first, second) / np.prod(first.shape[1:3])
        # The sign only matters for a backbone that does not end in a ReLU.
        roots = jnp.where(products < 0, -1, 1) * jnp.sqrt(jnp.abs(products) + 1e-8)
        score = 0.5 + self.regressor(unit_length(roots.reshape(len(images), -1)))
        return jnp.concatenate([score, jnp.ones_like(score)], axis=-1)


class DBCNN(Model):
    """Scores the bilinear pooling of two streams' last feature maps (Zhang et al. 2020).

    A call maps images of shape (batch, height, width, 3) to a `Prediction` of scores of
    shape (batch,). See `Model` for several views of an image.

    Args:
        backbone: The first stream, which knows contents. The paper has VGG-16.
        width: The last layers' channels in the second stream, `encoder.second_stream`. It starts at
            random here; the paper pretrains it to tell synthetic distortions apart.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> rngs = nnx.Rngs(0)
        >>> backbone = models.VGG(rngs=rngs)
        >>> model = models.DBCNN(backbone, rngs=rngs)
        >>> model(jnp.ones((2, 224, 224, 3))).mos.shape
        (2,)
    """

    def __init__(self, backbone: Backbone, *, width: int = 128, rngs: nnx.Rngs):
        super().__init__(DBCNNEncoder(backbone, width, rngs=rngs), WeightedMeanScore())


class SecondStreamEncoder(nnx.Module):
    def __init__(self, width: int, *, rngs: nnx.Rngs):
        self.second_stream = second_stream(width, rngs)  # under DBCNN's name for it

    def __call__(self, images: Images) -> Float[Array, "batch width"]:
        return self.second_stream(images)[-1].mean((1, 2))


class DistortionClassifierHead(nnx.Module):
    """For pretraining the second stream. `scores` are the classes', and give it a score too."""

    def __init__(self, width: int, scores: tuple[float, ...], *, rngs: nnx.Rngs):
        self.scores = scores
        self.hidden = Dense(width, 2 * width, rngs=rngs)
        self.output = Dense(2 * width, len(scores), rngs=rngs)

    def __call__(self, features: Float[Array, "batch views width"], mask: Mask) -> Prediction:
        logits = self.output(nnx.relu(self.hidden(features.mean(1, where=mask[..., None]))))
        return Prediction(nnx.softmax(logits) @ jnp.array(self.scores), extras={"logits": logits})
