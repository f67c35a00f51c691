"""The papers' losses, as pure and jitted functions of arrays.

Predictions come first, and options are passed by keyword. Arrays whose shapes differ are refused,
so a column of scores is never broadcast against a row.

A loss that normalises its batch takes a `floor`, the smallest spread that it divides by. Keep it
near 1% of the scores' scale. With a much smaller one, a head that starts out constant gets one huge
gradient, from which Adam does not recover.

Example:
    >>> import jax.numpy as jnp
    >>> from iqa_jax import losses
    >>> predicted = jnp.array([[0.0, 1.0, 0.0, 0.0]])
    >>> target = jnp.array([[0.0, 0.0, 1.0, 0.0]])
    >>> losses.earth_movers(predicted, target).tolist()
    [0.5]
"""

from iqa_jax.losses.dcq import dual_criterion, qualitative_alignment, quantitative_discrepancy
from iqa_jax.losses.distributions import earth_movers
from iqa_jax.losses.features import gaussian_mmd, kl_from_standard_normal, triplet
from iqa_jax.losses.scores import (
    mean_absolute,
    mean_squared,
    monotonicity,
    norm_in_norm,
    plcc,
    range_norm_in_norm,
    rank_net,
    soft_srcc,
)

__all__ = [
    "dual_criterion",
    "earth_movers",
    "gaussian_mmd",
    "kl_from_standard_normal",
    "mean_absolute",
    "mean_squared",
    "monotonicity",
    "norm_in_norm",
    "plcc",
    "qualitative_alignment",
    "quantitative_discrepancy",
    "range_norm_in_norm",
    "rank_net",
    "soft_srcc",
    "triplet",
]
