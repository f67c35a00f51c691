"""CNNIQA (Kang, Ye, Li and Doermann 2014): one convolution on a grey patch, and its extremes."""

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.errors import UsageError
from iqa_jax.models.backbones.base import Backbone, Images
from iqa_jax.models.contrast import local_contrast
from iqa_jax.nn.layers import Conv, Dense, Noise
from iqa_jax.nn.numerics import largest

_KERNEL = 7


class CNNIQA(nnx.Module):
    """`width` is that of the dense layers: 800 in the paper, after 50 kernels."""

    def __init__(
        self, backbone: Backbone | None, size: int, width: int, dropout: float, *, rngs: nnx.Rngs
    ):
        if backbone is not None or size < _KERNEL or width < 16:
            raise UsageError(
                "CNNIQA has its own network: leave backbone.name empty, and keep views.size at 7 "
                "or more and model.width at 16 or more."
            )
        kernels, small = width // 16, nnx.initializers.normal(1e-3)
        self.conv = Conv(1, kernels, _KERNEL, padding=0, rngs=rngs)
        self.first = Dense(2 * kernels, width, rngs=rngs)
        self.second = Dense(width, width, rngs=rngs)
        self.output = Dense(width, 1, init=small, rngs=rngs)
        self.dropout, self.noise = dropout, Noise()

    def __call__(self, images: Images) -> Float[Array, "batch 2"]:
        grey = jnp.sum(images * jnp.array([[[[0.299, 0.587, 0.114]]]]), axis=-1, keepdims=True)
        maps = self.conv(local_contrast(grey, floor=1 / 255))
        maps = maps.reshape(len(images), -1, maps.shape[-1])
        x = jnp.concatenate([largest(maps, 1), -largest(-maps, 1)], axis=-1)
        x = nnx.relu(self.second(nnx.relu(self.first(x))))
        score = 0.5 + self.output(self.noise.drop(x, self.dropout))
        return jnp.concatenate([score, jnp.ones_like(score)], axis=-1)
