"""NIQE (Mittal, Soundararajan and Bovik, IEEE SPL 2013)."""

import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from iqa_jax.errors import UserError, check_choice
from iqa_jax.labels import Scale
from iqa_jax.models import scene_statistics
from iqa_jax.models.backbones.base import Images
from iqa_jax.models.base import Mask
from iqa_jax.models.prediction import Prediction
from iqa_jax.models.scene_statistics import FEATURES, as_features
from iqa_jax.nn.numerics import safe_sqrt

SCALE = Scale(-20, 0)  # on which a score is minus the distance. Nothing cuts it off at -20.
_SHARP = 0.75  # of the sharpness of a photo's sharpest tile
_FIRST_SHAPE = 0.2
_FEWEST_TILES = 5 * FEATURES


class NIQEEncoder(nnx.Module):
    """Each tile's features, and after them its sharpness: zero if it is too flat to have any.

    With `flat_tiles`, each feature's weight in the image's mean comes between the two. A signal
    with no values on one side of zero has no fit. The published code then still counts the first
    shape of its table, and leaves the signal's other features out.
    """

    def __init__(self, halo: int = 0, luma: str = "grey", flat_tiles: bool = False):
        check_choice("luma", luma, ("grey", "video"))
        self.halo, self.luma, self.flat_tiles = halo, luma, flat_tiles

    def __call__(self, tiles: Images) -> Float[Array, "tiles columns"]:
        moments, sharpness = scene_statistics.measure(tiles, self.halo, self.luma)
        fit = scene_statistics.fit_asymmetric(moments)
        left, right = fit.width * fit.left, fit.width * fit.right
        fitted = jnp.where(moments[..., 3:] > 0, 1.0, 0.0).min(-1)
        shape = jnp.where(fitted > 0, fit.shape, _FIRST_SHAPE) if self.flat_tiles else fit.shape
        columns = [as_features([shape, (left + right) / 2], [shape, fit.mean, left, right])]
        if self.flat_tiles:
            always = jnp.ones_like(fitted)
            columns.append(as_features([always, fitted], [always, fitted, fitted, fitted]))
        return jnp.concatenate([*columns, (sharpness * fitted.min((1, 2)))[:, None]], axis=1)


def sharp_tiles(tiles: Float[np.ndarray, "tiles 37"]) -> Float[np.ndarray, "sharp 36"]:
    """Those of one clean photo that the model is fitted on (Eq. 5)."""
    return tiles[tiles[:, -1] > _SHARP * tiles[:, -1].max(), :-1]


def whitening(covariance: Float[np.ndarray, "36 36"]) -> Float[np.ndarray, "36 36"]:
    """The map under which features with this covariance have the identity for theirs."""
    values, vectors = np.linalg.eigh(covariance)
    return vectors / np.sqrt(values.clip(1e-12))


class GaussianDistance(nnx.Module):
    """Between two Gaussians: that of clean photos' tiles, and that of one image's (Eq. 10).

    It is computed where the clean covariance is the identity, so that float32 is enough.
    """

    def __init__(self) -> None:
        self.mean = nnx.Variable(jnp.zeros(FEATURES))
        self.whitening = nnx.Variable(jnp.eye(FEATURES))

    def fit(self, tiles: Float[np.ndarray, "tiles 36"]) -> None:
        tiles = tiles.astype(np.float64)
        if (count := len(np.unique(tiles, axis=0))) < _FEWEST_TILES:
            raise UserError(
                f"These photos have {count} different sharp tiles, and NIQE needs "
                f"{_FEWEST_TILES}. Give more photos: a hundred is a good number."
            )
        self.mean[...] = jnp.asarray(tiles.mean(0), jnp.float32)
        self.whitening[...] = jnp.asarray(whitening(np.cov(tiles.T)), jnp.float32)

    def __call__(self, tiles: Float[Array, "batch tiles columns"], mask: Mask) -> Prediction:
        # Flat tiles count only in an image that has no others.
        weights = mask * jnp.where(tiles[..., -1] > 0, 1.0, 0.0)
        weights = jnp.where(weights.sum(1, keepdims=True) > 0, weights, 1.0 * mask)[..., None]
        count = weights.sum(1, keepdims=True)
        centred = tiles[..., :FEATURES] - self.mean[None, None]
        white = jnp.einsum("btf,fw->btw", centred, self.whitening[...], precision="highest")
        gap = (weights * white).sum(1, keepdims=True) / count
        spread = weights * (white - gap)
        scatter = jnp.einsum("bti,btj->bij", spread, spread, precision="highest")
        pooled = (jnp.eye(FEATURES)[None] + scatter / (count - 1).clip(1)) / 2
        if tiles.shape[-1] > FEATURES + 1:  # the encoder gave each feature a weight
            each = tiles[..., FEATURES:-1] * mask[..., None]
            mean = (each * centred).sum(1, keepdims=True) / each.sum(1, keepdims=True).clip(1)
            gap = jnp.matmul(mean, self.whitening[...], precision="highest")
        return Prediction(SCALE.to_unit(-safe_sqrt(_inverse_form(pooled, gap))))


def _inverse_form(
    matrix: Float[Array, "batch n n"], vector: Float[Array, "batch 1 n"]
) -> Float[Array, " batch"]:
    """v M⁻¹ vᵀ for a positive definite M, by elimination: ONNX has no solver."""
    rows, total = jnp.concatenate([matrix, vector], axis=1), jnp.zeros(len(matrix))
    for _ in range(matrix.shape[-1]):
        factors = rows[:, 1:, :1] / rows[:, :1, :1]
        total += factors[:, -1, 0] * rows[:, -1, 0]
        rows = rows[:, 1:, 1:] - factors * rows[:, :1, 1:]
    return total
