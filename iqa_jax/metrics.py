"""How well predictions agree with people's opinions: the figures that IQA papers report.

>>> from iqa_jax import metrics
>>> metrics.srcc([62.0, 35.5, 80.1], [3.4, 1.9, 4.6])
1.0

These are the functions behind `metrics.json`. They take lists, or NumPy or JAX arrays, with the
predictions first, and compute in float64 outside of any `jit`. A figure that is undefined, such as
a correlation with constant predictions, is None. To train on a correlation, see `iqa_jax.losses`.
"""

from iqa_jax.evaluation.metrics import (
    distribution_metrics,
    fit_logistic,
    krcc,
    plcc,
    rmse,
    score_metrics,
    srcc,
)

__all__ = ["distribution_metrics", "fit_logistic", "krcc", "plcc", "rmse", "score_metrics", "srcc"]
