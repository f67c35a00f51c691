"""CNNIQA (Kang, Ye, Li and Doermann 2014): one convolution on a grey patch, and its extremes."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.errors import UsageError
from iqa_jax.models.backbones.base import Images
from iqa_jax.models.base import Model, WeightedMeanScore
from iqa_jax.models.contrast import local_contrast
from iqa_jax.nn.layers import Conv, Dense
from iqa_jax.nn.modes import Noise
from iqa_jax.nn.numerics import largest

_KERNEL = 7


class CNNIQAEncoder(nnx.Module):
    def __init__(self, width: int, dropout: float, *, rngs: nnx.Rngs):
        if width < 16:
            raise UsageError("CNNIQA needs a width of 16 or more.")
        kernels, small = width // 16, nnx.initializers.normal(1e-3)
        self.conv = Conv(1, kernels, _KERNEL, padding=0, rngs=rngs)
        self.first = Dense(2 * kernels, width, rngs=rngs)
        self.second = Dense(width, width, rngs=rngs)
        self.output = Dense(width, 1, init=small, rngs=rngs)
        self.dropout, self.noise = dropout, Noise(rngs)

    def __call__(self, images: Images) -> Float[Array, "batch 2"]:
        if min(images.shape[1:3]) < _KERNEL:
            raise UsageError(f"CNNIQA needs views of {_KERNEL} pixels or more.")
        grey = jnp.sum(images * jnp.array([[[[0.299, 0.587, 0.114]]]]), axis=-1, keepdims=True)
        maps = self.conv(local_contrast(grey, floor=1 / 255))
        maps = maps.reshape(len(images), -1, maps.shape[-1])
        x = jnp.concatenate([largest(maps, 1), -largest(-maps, 1)], axis=-1)
        x = nnx.relu(self.second(nnx.relu(self.first(x))))
        score = 0.5 + self.output(self.noise.drop(x, self.dropout))
        return jnp.concatenate([score, jnp.ones_like(score)], axis=-1)


class CNNIQA(Model):
    """Scores grey patches by one convolution's extremes and two dense layers (Kang et al. 2014).

    The paper's patches have 32 pixels, and an image gets their mean score. The patches are the
    views: a call maps an array of shape (batch, patches, size, size, 3) to a `Prediction` of scores
    of shape (batch,).

    Args:
        width: That of the dense layers. The convolution has a sixteenth as many kernels.
        dropout: The share of values that training drops before the last layer.
        rngs: For the initial weights and for dropout.
    """

    def __init__(self, *, width: int = 800, dropout: float = 0.5, rngs: nnx.Rngs):
        super().__init__(CNNIQAEncoder(width, dropout, rngs=rngs), WeightedMeanScore())
