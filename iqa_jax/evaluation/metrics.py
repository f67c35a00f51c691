"""Agreement between predictions and opinions, in float64. What is undefined is None."""

import warnings
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, special, stats

from iqa_jax.errors import UsageError, UserError

SCORE_METRICS = ("srcc", "krcc", "plcc", "plcc_fitted", "rmse", "rmse_fitted")
DISTRIBUTION_METRICS = ("jsd", "emd", "distribution_rmse", "intersection", "cosine")
METRICS = (*SCORE_METRICS, "sos_rmse", *DISTRIBUTION_METRICS)

Metrics = dict[str, Any]


def _arrays(predicted: Any, target: Any, *axes: str) -> tuple[np.ndarray, np.ndarray]:
    """NumPy would broadcast a column against a row, and give a wrong figure without a word."""
    shape = f"({', '.join(axes)}{',' * (len(axes) == 1)})"
    try:
        predicted, target = np.asarray(predicted, np.float64), np.asarray(target, np.float64)
    except (TypeError, ValueError) as error:
        raise UserError(
            f"The predictions and the target must be numbers of the shape {shape}, outside of "
            f"any jit or grad: {str(error).splitlines()[0]}"
        ) from error
    if predicted.shape != target.shape or predicted.ndim != len(axes):
        raise UserError(
            f"The predictions and the target must both have the shape {shape}, but they have "
            f"{predicted.shape} and {target.shape}. Give one of each for every image."
        )
    return predicted, target


def _varies(values: np.ndarray) -> bool:
    return len(values) > 1 and bool(np.isfinite(values).all() and np.ptp(values) > 0)


def _correlation(test: Any, predicted: ArrayLike, target: ArrayLike) -> float | None:
    pair = _arrays(predicted, target, "images")
    if not all(map(_varies, pair)):
        return None
    with warnings.catch_warnings(action="ignore", category=stats.NearConstantInputWarning):
        return float(test(*pair).statistic)


def srcc(predicted: ArrayLike, target: ArrayLike) -> float | None:
    """Computes Spearman's rank correlation, which says how well the images are ordered.

    Args:
        predicted: The predicted scores, on any scale. Shape (images,).
        target: The true scores. Shape (images,).

    Returns:
        A number from -1 to 1; or None if either side is constant or not finite. Ties share their
        mean rank.
    """
    return _correlation(stats.spearmanr, predicted, target)


def krcc(predicted: ArrayLike, target: ArrayLike) -> float | None:
    """Computes Kendall's rank correlation, in the form tau-b, which allows for ties.

    Args:
        predicted: The predicted scores, on any scale. Shape (images,).
        target: The true scores. Shape (images,).

    Returns:
        A number from -1 to 1; or None if either side is constant or not finite.
    """
    return _correlation(stats.kendalltau, predicted, target)


def plcc(predicted: ArrayLike, target: ArrayLike) -> float | None:
    """Computes Pearson's linear correlation. Many papers apply `fit_logistic` first.

    Args:
        predicted: The predicted scores, on any scale. Shape (images,).
        target: The true scores. Shape (images,).

    Returns:
        A number from -1 to 1; or None if either side is constant or not finite.
    """
    return _correlation(stats.pearsonr, predicted, target)


def rmse(predicted: ArrayLike, target: ArrayLike) -> float | None:
    """Computes the root-mean-square error.

    Args:
        predicted: The predicted scores, on the target's scale. Shape (images,).
        target: The true scores. Shape (images,).

    Returns:
        The error on that scale, or None if there are no images.
    """
    errors = np.subtract(*_arrays(predicted, target, "images"))
    return float(np.sqrt(np.mean(errors**2))) if len(errors) else None


def fit_logistic(predicted: ArrayLike, target: ArrayLike, parameters: int = 4) -> np.ndarray | None:
    """Maps predictions onto the target's scale by the logistic curve that fits them best.

    Args:
        predicted: The predicted scores, on any scale. Shape (images,).
        target: The true scores. Shape (images,).
        parameters: 4 for a plain logistic, or 5 for one with a straight line added (Sheikh, Sabir
            and Bovik 2006).

    Returns:
        The mapped predictions, of shape (images,). It is None if the predictions are constant, if
        a score is not finite, or if there are no more images than parameters.
    """
    if parameters not in (4, 5):
        raise UsageError(f"A logistic has 4 or 5 parameters, not {parameters!r}.")
    x, y = _arrays(predicted, target, "images")
    if len(y) <= parameters or not (_varies(x) and np.isfinite(y).all()):
        return None
    x = (x - x.mean()) / x.std()

    def curve(shape: np.ndarray) -> np.ndarray:
        """For a given middle and slope, the other parameters are a linear fit."""
        rise = special.expit(np.exp(np.clip(shape[1], -8, 8)) * (x - shape[0]))
        basis = np.column_stack([rise, np.ones_like(x), x][: parameters - 2])
        return basis @ np.linalg.lstsq(basis, y)[0]

    starts = [(0, -6), (0, 0), (-1, 0.5), (1, 0.5)]  # the first is all but a straight line
    fits = [optimize.least_squares(lambda s: curve(s) - y, s, max_nfev=100) for s in starts]
    return curve(min(fits, key=lambda fit: fit.cost).x)


def plain_metrics(predicted: ArrayLike, target: ArrayLike) -> Metrics:
    return {metric.__name__: metric(predicted, target) for metric in (srcc, krcc, plcc, rmse)}


def score_metrics(predicted: ArrayLike, target: ArrayLike, logistic: int = 4) -> Metrics:
    """Computes all the usual figures for predicted scores.

    Args:
        predicted: The predicted scores. Only "rmse" needs them on the target's scale. Shape
            (images,).
        target: The true scores. Shape (images,).
        logistic: The number of parameters of `fit_logistic`, 4 or 5.

    Returns:
        "srcc", "krcc", "plcc" and "rmse"; and "plcc_fitted" and "rmse_fitted", which are taken
        after the logistic. Each is a number, or None where it is undefined.
    """
    fitted = fit_logistic(predicted, target, logistic)
    return plain_metrics(predicted, target) | {
        "plcc_fitted": None if fitted is None else plcc(fitted, target),
        "rmse_fitted": None if fitted is None else rmse(fitted, target),
    }


def distribution_metrics(predicted: ArrayLike, target: ArrayLike) -> Metrics:
    """Compares predicted distributions of opinions with the true ones.

    Args:
        predicted: Shares or counts of the quality levels, in their order. Each row is divided by
            its sum. Shape (images, levels).
        target: The true shares or counts. Shape (images, levels).

    Returns:
        Five means over the images: "jsd", the Jensen-Shannon divergence in nats; "emd", the
        root-mean-square gap between the cumulative distributions; "distribution_rmse";
        "intersection"; and "cosine". Each is None if there are no images.
    """
    pair = _arrays(predicted, target, "images", "levels")
    if any((x < 0).any() or (x.sum(-1) == 0).any() for x in pair):
        raise UserError(
            "A distribution is negative or all zero. Give shares or counts; put logits through a "
            "softmax first."
        )
    p, q = (x / x.sum(-1, keepdims=True) for x in pair)
    middle = (p + q) / 2
    by_image = {
        "jsd": (special.rel_entr(p, middle) + special.rel_entr(q, middle)).sum(-1) / 2,
        "emd": np.sqrt(np.mean(np.cumsum(p - q, -1) ** 2, -1)),
        "distribution_rmse": np.sqrt(np.mean((p - q) ** 2, -1)),
        "intersection": np.minimum(p, q).sum(-1),
        "cosine": (p * q).sum(-1) / np.linalg.norm(p, axis=-1) / np.linalg.norm(q, axis=-1),
    }
    return {name: float(values.mean()) if len(p) else None for name, values in by_image.items()}


def over_splits(splits: list[Metrics], statistic: Any = np.mean) -> Metrics:
    """A statistic of each metric, over the splits where it is defined."""
    columns = {name: [s[name] for s in splits if s.get(name) is not None] for name in METRICS}
    return {name: statistic(values) if values else None for name, values in columns.items()}


def spread(values: Any) -> float | None:
    """The sample standard deviation."""
    return float(np.std(values, ddof=1)) if len(values) > 1 else None
