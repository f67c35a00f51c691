"""BRISQUE (Mittal, Moorthy and Bovik, IEEE TIP 2012)."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.models import scene_statistics
from iqa_jax.models.backbones.base import Images
from iqa_jax.models.base import Mask
from iqa_jax.models.prediction import Prediction
from iqa_jax.models.scene_statistics import FEATURES, Moments

Vectors = Float[Array, "batch 36"]


def features_of(moments: Moments) -> Vectors:
    """The paper's Table I."""
    fit = scene_statistics.fit_asymmetric(moments)
    return scene_statistics.as_features(
        list(scene_statistics.fit_symmetric(moments)),
        [fit.shape, fit.mean, fit.left**2, fit.right**2],
    )


class BRISQUEEncoder(nnx.Module):
    def __call__(self, images: Images) -> Moments:
        return scene_statistics.measure(images)[0]


class KernelRegressor(nnx.Module):
    """Support vector regression with a Gaussian kernel, in the form that gradients can train.

    The kernel's values at some training images are whitened (Williams and Seeger 2001). Weight
    decay is then the usual penalty on the function's norm.
    """

    def __init__(self, centres: int, gamma: float):
        self.gamma = gamma
        self.middle = nnx.Variable(jnp.zeros((1, FEATURES)))
        self.radius = nnx.Variable(jnp.ones((1, FEATURES)))
        self.centres = nnx.Variable(jnp.zeros((centres, FEATURES)))
        self.whitening = nnx.Variable(jnp.zeros((centres, centres)))
        self.weights = nnx.Param(jnp.zeros(centres))
        self.bias = nnx.Param(jnp.array(0.5))

    def fit(self, features: np.ndarray) -> None:
        """Puts each feature on -1..1, and spreads the centres evenly over the training images."""
        low, high = features.min(0, keepdims=True), features.max(0, keepdims=True)
        self.middle[...], self.radius[...] = (high + low) / 2, np.maximum(high - low, 1e-6) / 2
        picks = np.linspace(0, len(features) - 1, len(self.centres[...])).round().astype(int)
        self.centres[...] = self._scaled(features[picks])
        centres = np.asarray(self.centres[...], np.float64)
        values, vectors = np.linalg.eigh(self._kernel(centres, centres))
        self.whitening[...] = jnp.asarray(vectors / np.sqrt(values + 1e-4), jnp.float32)

    def __call__(self, moments: Moments, mask: Mask) -> Prediction:
        features = features_of(moments.mean(1, where=mask[:, :, None, None, None]))
        nearness = self._kernel(self._scaled(features), self.centres[...])
        # The coefficients are large and cancel, so no product here may be rounded.
        coefficients = (self.whitening[...] * self.weights[None]).sum(1)
        return Prediction((nearness * coefficients[None]).sum(1) + self.bias[...])

    def _scaled(self, features: Any) -> Vectors:
        return (features - self.middle[...]) / self.radius[...]

    def _kernel(self, a: Any, b: Any) -> Any:
        """In the precision of its arguments."""
        return a.__array_namespace__().exp(-self.gamma * ((a[:, None] - b[None]) ** 2).sum(-1))
