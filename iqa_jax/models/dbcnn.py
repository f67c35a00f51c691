"""DBCNN (Zhang, Ma, Yan, Deng and Wang 2020): two streams, pooled bilinearly."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.models.backbones.base import Backbone, Images
from iqa_jax.models.backbones.vgg import SyntheticCNN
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


class DBCNN(nnx.Module):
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
