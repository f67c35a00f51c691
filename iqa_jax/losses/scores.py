"""Losses between a batch of predicted scores and the true ones.

Those that normalise a batch take a `floor`: the smallest spread they divide by, in the scores'
units. Keep it near 1% of the scale. With a tiny one, a head that starts out constant gets one
huge gradient, from which Adam does not recover.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from iqa_jax.nn.numerics import check_shapes, largest, safe_sqrt

Scores = Float[Array, " batch"]
Scalar = Float[Array, ""]


def differences(scores: Scores) -> Float[Array, "batch batch"]:
    return scores[:, None] - scores[None, :]


def order(scores: Scores) -> Float[Array, "batch batch"]:
    """The signs of the differences. Subtracting could split a tie, if fused with a product."""
    return (scores[:, None] > scores[None, :]).astype(float) - (scores[:, None] < scores[None, :])


def _standardize(scores: Scores, floor: float) -> Scores:
    return (scores - scores.mean()) / jnp.maximum(safe_sqrt(scores.var()), floor)


@jax.jit
def mean_squared(predicted: Scores, target: Scores) -> Scalar:
    check_shapes(predicted, target, rank=1)
    return jnp.mean((predicted - target) ** 2)


@jax.jit
def mean_absolute(predicted: Scores, target: Scores) -> Scalar:
    check_shapes(predicted, target, rank=1)
    return jnp.mean(jnp.abs(predicted - target))


@jax.jit
def range_norm_in_norm(predicted: Scores, target: Scores, *, floor: float = 0.01) -> Scalar:
    """Squared error once each batch is centred and divided by its range (Gao et al., Eq. 21)."""
    return mean_squared(
        *(
            (x - x.mean()) / jnp.maximum(largest(x) + largest(-x), floor)
            for x in (predicted, target)
        )
    )


@jax.jit
def norm_in_norm(predicted: Scores, target: Scores, *, floor: float = 0.01) -> Scalar:
    """Li, Jiang and Jiang 2020, with p = 1 and q = 2: half the mean gap between z-scores."""
    return mean_absolute(_standardize(predicted, floor), _standardize(target, floor)) / 2


@jax.jit
def plcc(predicted: Scores, target: Scores, *, floor: float = 0.01) -> Scalar:
    """Half of one minus Pearson's correlation."""
    check_shapes(predicted, target, rank=1)
    return (1 - jnp.mean(_standardize(predicted, floor) * _standardize(target, floor))) / 2


@jax.jit
def soft_srcc(
    predicted: Scores, target: Scores, *, floor: float = 0.01, temperature: float = 0.1
) -> Scalar:
    """`plcc` between soft ranks and true ranks. The temperature is in standard deviations."""
    check_shapes(predicted, target, rank=1)
    # Fused arithmetic can leave a score less itself just off zero, which the division magnifies.
    gaps = differences(_standardize(predicted, floor)) * (1 - jnp.eye(len(predicted)))
    soft = jax.nn.sigmoid(gaps / temperature)
    return plcc(soft.mean(1), order(target).mean(1))


@jax.jit
def rank_net(predicted: Scores, target: Scores) -> Scalar:
    """Cross-entropy on the order of each pair of different images (Burges et al. 2005)."""
    check_shapes(predicted, target, rank=1)
    logits, wins = differences(predicted), (order(target) + 1) / 2
    return _pair_mean(jax.nn.softplus(logits) - wins * logits)


@jax.jit
def monotonicity(predicted: Scores, target: Scores) -> Scalar:
    """The mean amount by which pairs are out of order. A constant prediction scores zero."""
    check_shapes(predicted, target, rank=1)
    return _pair_mean(jnp.maximum(-differences(predicted) * order(target), 0))


def _pair_mean(pairs: Float[Array, "batch batch"]) -> Scalar:
    count = len(pairs)
    return jnp.sum(pairs * (1 - jnp.eye(count))) / max(count * (count - 1), 1)
