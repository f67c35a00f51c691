"""CNNIQA (Kang, Ye, Li and Doermann 2014): one convolution on a grey patch, and its extremes."""

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.errors import UsageError, check_choice
from iqa_jax.models.backbones.base import Images
from iqa_jax.models.base import Model, WeightedMeanScore
from iqa_jax.models.contrast import faint_contrast, local_contrast
from iqa_jax.nn.layers import Conv, Dense
from iqa_jax.nn.modes import Noise
from iqa_jax.nn.numerics import largest

_KERNEL = 7


def _mixed(images: Images, weights: tuple[float, ...]) -> Array:
    return jnp.sum(images * jnp.array([[[weights]]], jnp.float32), axis=-1, keepdims=True)


def _pillows_grey(images: Images) -> Array:
    """In whole grey levels, by Pillow's integer arithmetic. Gradients skip the rounding."""
    weights = (19595, 38470, 7471)  # they sum to 2**16, so float32 holds every sum exactly
    whole = jnp.floor(_mixed(jnp.floor(255 * images + 0.5), weights) / 2**16 + 0.5) / 255
    smooth = _mixed(images, weights) / 2**16
    return jax.lax.stop_gradient(whole - smooth) + smooth


class CNNIQAEncoder(nnx.Module):
    def __init__(self, width: int, dropout: float, contrast: str, *, rngs: nnx.Rngs):
        check_choice("contrast", contrast, ("faint", "full"))
        if width < 16:
            raise UsageError("CNNIQA needs a width of 16 or more.")
        kernels, small = width // 16, nnx.initializers.normal(1e-3)
        self.conv = Conv(1, kernels, _KERNEL, padding=0, rngs=rngs)
        self.first = Dense(2 * kernels, width, rngs=rngs)
        self.second = Dense(width, width, rngs=rngs)
        self.output = Dense(width, 1, init=small, rngs=rngs)
        self.contrast, self.dropout, self.noise = contrast, dropout, Noise(rngs)

    def __call__(self, images: Images) -> Float[Array, "batch 2"]:
        if min(images.shape[1:3]) < _KERNEL:
            raise UsageError(f"CNNIQA needs views of {_KERNEL} pixels or more.")
        if self.contrast == "faint":
            maps = self.conv(faint_contrast(_pillows_grey(images)))
        else:
            maps = self.conv(local_contrast(_mixed(images, (0.299, 0.587, 0.114)), floor=1 / 255))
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
        contrast: How a patch is normalised. "faint" is as in the published code: in windows of
            3x3, with 1 added to the deviation of pixels on 0..1. "full" has windows of 7x7, and
            adds one grey level.
        rngs: For the initial weights and for dropout.

    Example:
        >>> import jax.numpy as jnp
        >>> from flax import nnx
        >>> from iqa_jax import models
        >>> model = models.CNNIQA(rngs=nnx.Rngs(0))
        >>> model(jnp.ones((2, 16, 32, 32, 3))).mos.shape
        (2,)
    """

    def __init__(
        self, *, width: int = 800, dropout: float = 0.5, contrast: str = "faint", rngs: nnx.Rngs
    ):
        super().__init__(CNNIQAEncoder(width, dropout, contrast, rngs=rngs), WeightedMeanScore())
