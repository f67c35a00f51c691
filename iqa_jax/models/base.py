"""The form that every whole network has, and its one forward pass."""

from typing import Any

import jax
import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Bool, Float, Int, Num

from iqa_jax.models.prediction import LearnedScales, Prediction

BACKBONE = "encoder.backbone."  # how the names of the backbone's arrays begin
Mask = Bool[Array, "batch views"]  # False for views that only pad


class Model(nnx.Module):
    """Predicts how people would rate images, from one or more views of each.

    The encoder sees one view at a time, so a frozen one's features can be cached. The head sees
    all views of an image together. Training, scoring, `Scorer.apply` and the exports all compute
    `predict(encode(views))`, and differ only in how they batch and cache the two halves.

    Args:
        encoder: Maps float pixels on 0..1 of shape (n, height, width, 3) to features of shape
            (n, ...).
        head: Maps features of shape (batch, views, ...) and a mask of shape (batch, views) to a
            `Prediction`, or to scores on 0..1 of shape (batch,). Without a head, the encoder
            gives each view a score, and an image gets their mean.
    """

    def __init__(self, encoder: Any, head: Any = None):
        self.encoder = encoder
        self.head: Any = MeanScore() if head is None else head
        self.logistic: nnx.Param | None = nnx.data(None)  # only the linearity loss has one
        self.scales: LearnedScales | None = nnx.data(None)  # only with several databases

    def __call__(
        self,
        images: Num[Array, "batch *views height width 3"],
        mask: Mask | None = None,
        database: Int[Array, " batch"] | None = None,
    ) -> Prediction:
        """Predicts the opinions of a batch of images.

        Args:
            images: Floats on 0..1, or `uint8`. The shape is (batch, views, height, width, 3), or
                (batch, height, width, 3) for one view of each image.
            mask: False for the views that only pad, which then change nothing in evaluation
                mode. Shape (batch, views).
            database: For a model that learned several databases' scales, the number of the one
                to put each image on. Shape (batch,). By default, the first.

        Returns:
            A `Prediction` whose scores are on 0..1 and have the shape (batch,).
        """
        if images.ndim not in (4, 5) or images.shape[-1] != 3:
            raise ValueError(
                "Expected images of the shape (batch, height, width, 3) or "
                f"(batch, views, height, width, 3), not {images.shape}."
            )
        views = images[:, None] if images.ndim == 4 else images
        features = self.encode(views.reshape(-1, *views.shape[2:]))
        return self.predict(features.reshape(*views.shape[:2], *features.shape[1:]), mask, database)

    def encode(self, views: Num[Array, "n height width 3"]) -> Float[Array, "n ..."]:
        """Computes each view's features, which is the first half of a call.

        Args:
            views: Floats on 0..1, or `uint8`. Shape (n, height, width, 3).

        Returns:
            An array of shape (n, ...).
        """
        return encode(self.encoder, views)

    def predict(
        self,
        features: Float[Array, "batch views ..."],
        mask: Mask | None = None,
        database: Int[Array, " batch"] | None = None,
    ) -> Prediction:
        """Predicts opinions from the views' features, which is the second half of a call.

        Args:
            features: What `encode` gives, with the shape (batch, views, ...).
            mask: False for the views that only pad. Shape (batch, views).
            database: Each image's database, as in a call. Shape (batch,).

        Returns:
            A `Prediction` whose scores are on 0..1 and have the shape (batch,).
        """
        prediction = self._of_head(features, all_views(features) if mask is None else mask)
        if self.scales is not None and database is not None:
            prediction = self.scales(prediction, database)
        if self.logistic is None:
            return prediction
        mapped = nnx.sigmoid(jnp.exp(self.logistic[0]) * (prediction.mos - self.logistic[1]))
        return prediction._replace(extras={**(prediction.extras or {}), "mapped": mapped})

    def _of_head(self, features: Array, mask: Mask) -> Prediction:
        output = self.head(features, mask)
        prediction = output if isinstance(output, Prediction) else Prediction(output)
        if prediction.mos.shape != (len(features),):
            raise ValueError(
                f"A head must give one score for each image, of the shape {(len(features),)}. "
                f"{type(self.head).__name__} gave {prediction.mos.shape}."
            )
        return prediction


class MeanScore(nnx.Module):
    """The head of a model whose encoder gives each view a score."""

    def __call__(self, scores: Float[Array, "batch views *one"], mask: Mask) -> Array:
        if scores.size != mask.size:
            raise ValueError(
                "Without a head, the encoder must give one score for each view, and not features "
                f"of the shape {scores.shape[2:]}. Give the model a head."
            )
        return scores.reshape(mask.shape).mean(1, where=mask)


class WeightedMeanScore(nnx.Module):
    """The head of a model whose encoder gives each view a score and a weight."""

    def __call__(self, views: Float[Array, "batch views 2"], mask: Mask) -> Array:
        return jnp.average(views[..., 0], axis=1, weights=views[..., 1] * mask)


def encode(encoder: Any, views: Array) -> Array:
    """The one place where 8-bit pixels become floats on 0..1."""
    return encoder(views / 255 if views.dtype == jnp.uint8 else views)


def all_views(features: jax.Array) -> Mask:
    return jnp.ones(features.shape[:2], bool)


def without_encoder(model: Model) -> Model:
    """A copy that can only `predict`. Copying a backbone takes longer than many steps of a head."""
    encoder, model.encoder = model.encoder, None
    rest, model.encoder = nnx.clone(model), encoder
    return rest
