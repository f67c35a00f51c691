"""The Dual-Criterion Quality loss (Yuan and Wang 2024).

Its minimum is not at the target: the alignment term pushes the best and worst predictions
outward by up to a third of a unit. Pass scores on a scale where that is small, such as 0..10.
"""

import jax
import jax.numpy as jnp

from iqa_jax.losses.scores import Scalar, Scores, differences, mean_squared, order
from iqa_jax.nn.numerics import check_shapes


@jax.jit
def quantitative_discrepancy(predicted: Scores, target: Scores) -> Scalar:
    """QDC (Eq. 2): the squared error of every pair's difference."""
    check_shapes(predicted, target, rank=1)
    return jnp.mean((differences(predicted) - differences(target)) ** 2)


@jax.jit
def qualitative_alignment(predicted: Scores, target: Scores) -> Scalar:
    """QAC (Eq. 3): rewards every pair's difference for having the true sign."""
    check_shapes(predicted, target, rank=1)
    return -jnp.mean(differences(predicted) * order(target))


@jax.jit
def dual_criterion(
    predicted: Scores, target: Scores, *, mse: float = 1.0, qdc: float = 1.0, qac: float = 1.0
) -> Scalar:
    """The weighted sum of the three terms. It can be negative."""
    return (
        mse * mean_squared(predicted, target)
        + qdc * quantitative_discrepancy(predicted, target)
        + qac * qualitative_alignment(predicted, target)
    )
