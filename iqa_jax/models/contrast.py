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


def faint_contrast(x: FeatureMap) -> FeatureMap:
    """As CNNIQA's published code has it: windows of 3x3, and a floor of 1 for pixels on 0..1."""
    padded, (rows, columns) = jnp.pad(x, [(0, 0), (1, 1), (1, 1), (0, 0)], "edge"), x.shape[1:3]
    near = jnp.stack([padded[:, i : i + rows, j : j + columns] for i, j in np.ndindex(3, 3)])
    return (x - near.mean(0)) / (safe_sqrt(near.var(0)) + 1)
