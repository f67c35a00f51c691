"""What a head predicts, and how that moves onto each of several databases' scales."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from flax import nnx
from jaxtyping import Array, Float, Int

from iqa_jax.labels import LEVELS, Scale
from iqa_jax.nn.numerics import safe_sqrt


class Prediction(NamedTuple):
    """What a model says of a batch of images. Scores are on 0..1, and higher is better.

    Attributes:
        mos: The mean opinion score. Shape (batch,).
        sos: The standard deviation of the opinions, if the model predicts it. Shape (batch,).
        distribution: The share of the votes for each level, the worst first, if the model predicts
            it. Shape (batch, levels).
        probes: By name, a number or a vector for each image, which the report analyses.
        extras: By name, whatever else the method's loss needs. Only training mode gives them.
        faults: Each fault's strength on 0..1, if the model tells faults. Shape (batch, faults).
    """

    mos: Float[Array, " batch"]
    sos: Float[Array, " batch"] | None = None
    distribution: Float[Array, "batch levels"] | None = None
    probes: dict[str, Array] | None = None
    extras: dict[str, Any] | None = None
    faults: Float[Array, "batch faults"] | None = None

    @classmethod
    def of_distribution(cls, distribution: Array, levels: Any) -> "Prediction":
        """Makes a prediction whose MOS and SOS are a distribution's mean and deviation.

        Args:
            distribution: The share of the votes for each level. Shape (batch, levels).
            levels: Each level's score on 0..1. Shape (levels,) or (batch, levels).

        Returns:
            The prediction, with `mos` and `sos` of shape (batch,).
        """
        scores = jnp.atleast_2d(jnp.asarray(levels))
        mos = jnp.sum(distribution * scores, axis=-1)
        sos = safe_sqrt(jnp.sum(distribution * (scores - mos[:, None]) ** 2, axis=-1))
        return cls(mos, sos, distribution)


def level_scores(levels: int | Sequence[float]) -> tuple[float, ...]:
    """A number of levels stands for the centres of so many equal parts of 0..1."""
    scores = [(i + 0.5) / levels for i in range(levels)] if isinstance(levels, int) else levels
    if len(scores) < 2:
        raise ValueError(f"A distribution needs two levels or more, not {levels}.")
    return tuple(map(float, scores))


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
