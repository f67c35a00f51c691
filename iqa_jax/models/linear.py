"""A dense layer on a backbone: the simplest host of the DCQ loss (Yuan and Wang 2024)."""

from flax import nnx

from iqa_jax.models.backbones.base import Backbone
from iqa_jax.models.base import Mask, Model
from iqa_jax.models.pooling import LAST_AVERAGE, FeatureSelector, Pooled, Pooling, pooled
from iqa_jax.models.prediction import Prediction
from iqa_jax.nn.layers import Dense


class LinearHead(nnx.Module):
    def __init__(self, selection: FeatureSelector, *, rngs: nnx.Rngs):
        self.selection = selection
        # Not zero: the monotonicity loss is flat at a constant prediction.
        self.dense = Dense(selection.size, 1, init=nnx.initializers.normal(1e-3), rngs=rngs)

    def __call__(self, features: Pooled, mask: Mask) -> Prediction:
        selected = self.selection(features, mask).reshape(len(features), -1)
        return Prediction(0.5 + self.dense(selected)[:, 0])


class LinearRegressor(Model):
    """Scores a backbone's pooled features with one dense layer.

    With ResNet-50 or VGG-16, it is the plainest host of the DCQ loss (Yuan and Wang 2024).
    A call maps images of shape (batch, height, width, 3) to a `Prediction` of scores of
    shape (batch,). See `Model` for several views of an image.

    Args:
        backbone: Any backbone.
        pooling: The paper averages the last stage.
        rngs: For the initial weights.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> rngs = nnx.Rngs(0)
        >>> backbone = models.ResNet(depths=(1, 1, 1, 1), rngs=rngs)
        >>> model = models.LinearRegressor(backbone, rngs=rngs)
        >>> model(jnp.ones((2, 224, 224, 3))).mos.shape
        (2,)
    """

    def __init__(self, backbone: Backbone, *, pooling: Pooling = LAST_AVERAGE, rngs: nnx.Rngs):
        encoder, selector = pooled(backbone, pooling)
        super().__init__(encoder, LinearHead(selector, rngs=rngs))
