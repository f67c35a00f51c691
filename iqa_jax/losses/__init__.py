"""Losses as pure, jitted functions of arrays: predictions first, options by keyword."""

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
