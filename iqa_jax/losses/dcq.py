"""The Dual-Criterion Quality loss (Yuan and Wang 2024)."""

import jax
import jax.numpy as jnp

from iqa_jax.losses.scores import Scalar, Scores, differences, mean_squared, order
from iqa_jax.nn.numerics import check_shapes


@jax.jit
def quantitative_discrepancy(predicted: Scores, target: Scores) -> Scalar:
    """Computes the squared error of every pair's difference in score.

    This is the quantitative discrepancy constraint, QDC (Yuan and Wang 2024, Eq. 2).

    Args:
        predicted: The predicted scores. Shape (batch,).
        target: The true scores, on the same scale. Shape (batch,).

    Returns:
        The mean over all pairs, a scalar.
    """
    check_shapes(predicted, target, rank=1)
    return jnp.mean((differences(predicted) - differences(target)) ** 2)


@jax.jit
def qualitative_alignment(predicted: Scores, target: Scores) -> Scalar:
    """Rewards every pair's difference in score for having the true sign.

    This is the qualitative alignment constraint, QAC (Yuan and Wang 2024, Eq. 3). It has no lower
    bound, so it cannot be used alone.

    Args:
        predicted: The predicted scores. Shape (batch,).
        target: The true scores, on the same scale. Shape (batch,).

    Returns:
        The mean over all pairs, a scalar. It is negative when most pairs are in order.
    """
    check_shapes(predicted, target, rank=1)
    return -jnp.mean(differences(predicted) * order(target))


@jax.jit
def dual_criterion(
    predicted: Scores, target: Scores, *, mse: float = 1.0, qdc: float = 1.0, qac: float = 1.0
) -> Scalar:
    """Computes the Dual-Criterion Quality loss, DCQ (Yuan and Wang 2024).

    It is the weighted sum of `mean_squared`, `quantitative_discrepancy` (Eq. 2) and
    `qualitative_alignment` (Eq. 3). Its minimum is not at the target: the alignment term pushes the
    best and the worst predictions outward by up to a third of a unit. Pass scores on a scale where
    that is small, such as 0..10.

    Args:
        predicted: The predicted scores. Shape (batch,).
        target: The true scores, on the same scale. Shape (batch,).
        mse: The weight of the mean squared error.
        qdc: The weight of the quantitative discrepancy.
        qac: The weight of the qualitative alignment.

    Returns:
        The loss, a scalar. It can be negative.
    """
    return (
        mse * mean_squared(predicted, target)
        + qdc * quantitative_discrepancy(predicted, target)
        + qac * qualitative_alignment(predicted, target)
    )
