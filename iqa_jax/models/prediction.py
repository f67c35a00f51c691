"""What a head predicts, and how that moves onto each of several databases' scales."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int

from iqa_jax.labels import LEVELS, Scale
from iqa_jax.nn.numerics import safe_sqrt


class Prediction(NamedTuple):
    """Scores are on 0..1, higher is better."""

    mos: Float[Array, " batch"]
    sos: Float[Array, " batch"] | None = None
    distribution: Float[Array, "batch 5"] | None = None
    probes: dict[str, Array] | None = None  # a number or a vector for each image, for the report
    extras: dict[str, Any] | None = None  # for the loss; only in training
    faults: Float[Array, "batch faults"] | None = None  # each one's strength, on 0..1

    @classmethod
    def of_distribution(cls, distribution: Array, levels: Any) -> "Prediction":
        """`levels` are the five levels' scores, for all images or for each."""
        scores = jnp.atleast_2d(jnp.asarray(levels))
        mos = jnp.sum(distribution * scores, axis=-1)
        sos = safe_sqrt(jnp.sum(distribution * (scores - mos[:, None]) ** 2, axis=-1))
        return cls(mos, sos, distribution)


class LearnedScales(nnx.Module):
    """Each database's raters use the scale in their own way. The model's is that of the first.

    A MOS is stretched and moved. A distribution's logits are stretched, and each is moved.
    """

    def __init__(self, scales: tuple[Scale, ...]):
        self.levels = tuple(scale.levels for scale in scales)
        self.log_slopes = nnx.Param(jnp.zeros(len(scales) - 1))
        self.offsets = nnx.Param(jnp.zeros((len(scales) - 1, len(LEVELS))))

    def __call__(self, prediction: Prediction, database: Int[Array, " batch"]) -> Prediction:
        slope = jnp.exp(jnp.pad(self.log_slopes[...], (1, 0)))[database]
        offsets = jnp.pad(self.offsets[...], [(1, 0), (0, 0)])[database]
        if prediction.distribution is None:
            return prediction._replace(mos=0.5 + slope * (prediction.mos - 0.5) + offsets[:, 0])
        logits = slope[:, None] * jnp.log(prediction.distribution + 1e-12) + offsets
        moved = Prediction.of_distribution(nnx.softmax(logits), jnp.array(self.levels)[database])
        return prediction._replace(mos=moved.mos, sos=moved.sos, distribution=moved.distribution)
