"""Agreement between predictions and opinions, in float64. What is undefined is None."""

import warnings
from typing import Any

import numpy as np
from scipy import optimize, special, stats

SCORE_METRICS = ("srcc", "krcc", "plcc", "plcc_fitted", "rmse", "rmse_fitted")
DISTRIBUTION_METRICS = ("jsd", "emd", "distribution_rmse", "intersection", "cosine")
METRICS = (*SCORE_METRICS, "sos_rmse", *DISTRIBUTION_METRICS)

Metrics = dict[str, Any]


def _correlation(test: Any, predicted: Any, target: Any) -> float | None:
    predicted, target = np.asarray(predicted, np.float64), np.asarray(target, np.float64)
    if len(target) < 2 or not (np.ptp(predicted) > 0 and np.ptp(target) > 0):
        return None
    with warnings.catch_warnings(action="ignore", category=stats.NearConstantInputWarning):
        return float(test(predicted, target).statistic)


def srcc(predicted: Any, target: Any) -> float | None:
    return _correlation(stats.spearmanr, predicted, target)


def rmse(predicted: Any, target: Any) -> float | None:
    errors = np.subtract(predicted, target, dtype=np.float64)
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else None


def fit_logistic(
    predicted: np.ndarray, target: np.ndarray, parameters: int = 4
) -> np.ndarray | None:
    """The predictions after the logistic that brings them nearest the target.

    Its fifth parameter, if it has one, adds a straight line (Sheikh, Sabir and Bovik 2006).
    """
    if len(target) <= parameters or not np.ptp(predicted) > 0:
        return None
    x = (predicted - predicted.mean()) / predicted.std()

    def curve(shape: np.ndarray) -> np.ndarray:
        """For a given middle and slope, the other parameters are a linear fit."""
        rise = special.expit(np.exp(np.clip(shape[1], -8, 8)) * (x - shape[0]))
        basis = np.column_stack([rise, np.ones_like(x), x][: parameters - 2])
        return basis @ np.linalg.lstsq(basis, target)[0]

    starts = [(0, -6), (0, 0), (-1, 0.5), (1, 0.5)]  # the first is all but a straight line
    fits = [optimize.least_squares(lambda s: curve(s) - target, s, max_nfev=100) for s in starts]
    return curve(min(fits, key=lambda fit: fit.cost).x)


def plain_metrics(predicted: Any, target: Any) -> Metrics:
    return {
        "srcc": srcc(predicted, target),
        "krcc": _correlation(stats.kendalltau, predicted, target),
        "plcc": _correlation(stats.pearsonr, predicted, target),
        "rmse": rmse(predicted, target),
    }


def score_metrics(predicted: Any, target: Any, logistic: int = 4) -> Metrics:
    """The plain metrics, and PLCC and RMSE after fitting a logistic of so many parameters."""
    fitted = fit_logistic(
        np.asarray(predicted, np.float64), np.asarray(target, np.float64), logistic
    )
    after = {} if fitted is None else plain_metrics(fitted, target)
    refitted = {"plcc_fitted": after.get("plcc"), "rmse_fitted": after.get("rmse")}
    return plain_metrics(predicted, target) | refitted


def distribution_metrics(predicted: Any, target: Any) -> Metrics:
    """Means over images. JSD is the divergence in nats, and EMD is the training loss's."""
    p, q = (
        np.asarray(x, np.float64) / np.sum(x, -1, np.float64, keepdims=True)
        for x in (predicted, target)
    )
    middle = (p + q) / 2
    by_image = {
        "jsd": (special.rel_entr(p, middle) + special.rel_entr(q, middle)).sum(-1) / 2,
        "emd": np.sqrt(np.mean(np.cumsum(p - q, -1) ** 2, -1)),
        "distribution_rmse": np.sqrt(np.mean((p - q) ** 2, -1)),
        "intersection": np.minimum(p, q).sum(-1),
        "cosine": (p * q).sum(-1) / np.linalg.norm(p, axis=-1) / np.linalg.norm(q, axis=-1),
    }
    return {name: float(values.mean()) for name, values in by_image.items()}


def over_splits(splits: list[Metrics], statistic: Any = np.mean) -> Metrics:
    """A statistic of each metric, over the splits where it is defined."""
    columns = {name: [s[name] for s in splits if s.get(name) is not None] for name in METRICS}
    return {name: statistic(values) if values else None for name, values in columns.items()}


def spread(values: Any) -> float | None:
    """The sample standard deviation."""
    return float(np.std(values, ddof=1)) if len(values) > 1 else None
