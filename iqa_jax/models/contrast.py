"""Local contrast normalisation, for the networks that learn from scratch on small patches."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from iqa_jax.models.backbones.base import FeatureMap
from iqa_jax.nn.numerics import safe_sqrt


def local_contrast(x: FeatureMap, floor: float) -> FeatureMap:
    """Each pixel less its neighbourhood's mean, over their deviation (Kang et al. 2014)."""
    near = np.abs(np.subtract.outer(*[np.arange(x.shape[1])] * 2)) <= 3
    window = (near / near.sum(1, keepdims=True)).astype(np.float32)

    def smooth(y: Array) -> Array:
        return jnp.einsum("ri,cj,bijw->brcw", window, window, y)

    detail = x - smooth(x)
    return detail / (safe_sqrt(smooth(detail**2)) + floor)
