"""Losses between a batch of predicted scores and the true ones."""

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
    """Computes the mean squared error between predicted and true scores.

    Args:
        predicted: The predicted scores. Shape (batch,).
        target: The true scores, on the same scale. Shape (batch,).

    Returns:
        The loss, a scalar.
    """
    check_shapes(predicted, target, rank=1)
    return jnp.mean((predicted - target) ** 2)


@jax.jit
def mean_absolute(predicted: Scores, target: Scores) -> Scalar:
    """Computes the mean absolute error between predicted and true scores.

    Args:
        predicted: The predicted scores. Shape (batch,).
        target: The true scores, on the same scale. Shape (batch,).

    Returns:
        The loss, a scalar.
    """
    check_shapes(predicted, target, rank=1)
    return jnp.mean(jnp.abs(predicted - target))


@jax.jit
def range_norm_in_norm(predicted: Scores, target: Scores, *, floor: float = 0.01) -> Scalar:
    """Computes the squared error after each batch is centred and divided by its range.

    This is the score loss of the GCN label mapper (Gao et al. 2025, Eq. 21). It ignores the offset
    and the scale of the predictions, so pair it with a loss that fixes those, such as
    `earth_movers`.

    Args:
        predicted: The predicted scores. Shape (batch,).
        target: The true scores, on the same scale. Shape (batch,).
        floor: The smallest spread that a batch is divided by, in the scores' units.

    Returns:
        The loss, a scalar.
    """
    return mean_squared(
        *(
            (x - x.mean()) / jnp.maximum(largest(x) + largest(-x), floor)
            for x in (predicted, target)
        )
    )


@jax.jit
def norm_in_norm(predicted: Scores, target: Scores, *, floor: float = 0.01) -> Scalar:
    """Computes half the mean absolute gap between the predicted and the true z-scores.

    This is the norm-in-norm loss of Li, Jiang and Jiang (2020), with p = 1 and q = 2.

    Args:
        predicted: The predicted scores. Shape (batch,).
        target: The true scores, on the same scale. Shape (batch,).
        floor: The smallest spread that a batch is divided by, in the scores' units.

    Returns:
        The loss, a scalar.
    """
    return mean_absolute(_standardize(predicted, floor), _standardize(target, floor)) / 2


@jax.jit
def plcc(predicted: Scores, target: Scores, *, floor: float = 0.01) -> Scalar:
    """Computes half of one minus Pearson's correlation between predicted and true scores.

    Args:
        predicted: The predicted scores. Shape (batch,).
        target: The true scores, on the same scale. Shape (batch,).
        floor: The smallest spread that a batch is divided by, in the scores' units.

    Returns:
        The loss, a scalar from 0 for a perfect correlation to 1 for a reversed one.
    """
    check_shapes(predicted, target, rank=1)
    return (1 - jnp.mean(_standardize(predicted, floor) * _standardize(target, floor))) / 2


@jax.jit
def soft_srcc(
    predicted: Scores, target: Scores, *, floor: float = 0.01, temperature: float = 0.1
) -> Scalar:
    """Computes a differentiable form of half of one minus Spearman's rank correlation.

    It is `plcc` between the true ranks and soft ranks, which count each pair through a sigmoid.

    Args:
        predicted: The predicted scores. Shape (batch,).
        target: The true scores, on the same scale. Shape (batch,).
        floor: The smallest spread that a batch is divided by, in the scores' units.
        temperature: The width of that sigmoid, in standard deviations of the predictions.

    Returns:
        The loss, a scalar from 0 to 1.
    """
    check_shapes(predicted, target, rank=1)
    # Fused arithmetic can leave a score less itself just off zero, which the division magnifies.
    gaps = differences(_standardize(predicted, floor)) * (1 - jnp.eye(len(predicted)))
    soft = jax.nn.sigmoid(gaps / temperature)
    return plcc(soft.mean(1), order(target).mean(1))


@jax.jit
def rank_net(predicted: Scores, target: Scores) -> Scalar:
    """Computes the cross-entropy on the order of each pair of images (Burges et al. 2005).

    The difference of two predictions is the logit that the first image is better. A tie in the true
    scores has the target 1/2.

    Args:
        predicted: The predicted scores. Shape (batch,).
        target: The true scores, on the same scale. Shape (batch,).

    Returns:
        The mean over all pairs of different images, a scalar.
    """
    check_shapes(predicted, target, rank=1)
    logits, wins = differences(predicted), (order(target) + 1) / 2
    return _pair_mean(jax.nn.softplus(logits) - wins * logits)


@jax.jit
def monotonicity(predicted: Scores, target: Scores) -> Scalar:
    """Computes the mean amount by which pairs of predictions are in the wrong order.

    A constant prediction has a loss of zero, so pair it with a loss that rewards a spread.

    Args:
        predicted: The predicted scores. Shape (batch,).
        target: The true scores, on the same scale. Shape (batch,).

    Returns:
        The mean over all pairs of different images, a scalar.
    """
    check_shapes(predicted, target, rank=1)
    return _pair_mean(jnp.maximum(-differences(predicted) * order(target), 0))


def _pair_mean(pairs: Float[Array, "batch batch"]) -> Scalar:
    count = len(pairs)
    return jnp.sum(pairs * (1 - jnp.eye(count))) / max(count * (count - 1), 1)
