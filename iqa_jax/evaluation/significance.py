"""How sure a difference is: paired bootstrap intervals, and p-values for many comparisons."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from iqa_jax.evaluation.metrics import Metrics

LEVEL = 0.05  # intervals leave out this share, and a p-value under it tells two things apart
FEWEST = 5  # of fewer images or contents, resampling says nothing


class Difference(NamedTuple):
    """An estimate, with its 95% interval and two-sided p-value if there is enough to go by."""

    value: float
    low: float | None = None
    high: float | None = None
    p: float | None = None

    def as_json(self) -> Metrics:
        interval = None if self.low is None else [self.low, self.high]
        return {"difference": self.value, "interval": interval, "p": self.p}


class Paired(NamedTuple):
    """Two models' predictions for the images of one test part."""

    ours: np.ndarray
    theirs: np.ndarray
    target: np.ndarray
    contents: np.ndarray


def mean_difference(*samples: np.ndarray) -> Difference:
    """The mean of one sample of paired differences; or the first sample's minus the second's.

    The percentiles of a small sample's resamples lie too close together, so the interval is
    widened by as much as Student's is wider than the normal one.
    """

    def statistic(*drawn: np.ndarray, axis: int = -1) -> np.ndarray:
        return drawn[0].mean(axis) - sum(sample.mean(axis) for sample in drawn[1:])

    value, count = float(statistic(*samples)), min(map(len, samples))
    if count < FEWEST:
        return Difference(value)
    if not any(map(np.ptp, samples)):
        return Difference(value, value, value, float(value == 0))
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of equal values
        paired = len(samples) == 1
        test = (
            stats.ttest_1samp(*samples, 0) if paired else stats.ttest_ind(*samples, equal_var=False)
        )
    ends = np.array(_bootstrap(samples, statistic, 9999).confidence_interval)
    wider = (
        np.sqrt(count / (count - 1)) * stats.t.isf(LEVEL / 2, test.df) / stats.norm.isf(LEVEL / 2)
    )
    low, high = (value + wider * (ends - value)).tolist()
    return Difference(value, low, high, float(test.pvalue))


def holm(p_values: Sequence[float | None]) -> list[float | None]:
    """Holm's correction, which keeps the chance of any false finding among them all at 5%."""
    order = sorted((p, at) for at, p in enumerate(p_values) if p is not None)
    corrected, highest = list(p_values), 0.0
    for rank, (p, at) in enumerate(order):
        corrected[at] = highest = min(1.0, max(highest, (len(order) - rank) * p))
    return corrected


def srcc_difference(parts: Sequence[Paired]) -> Difference:
    """Our SRCC minus theirs, as a mean over test parts.

    Each resample draws contents once for all parts. So an image that several random splits test
    counts as one piece of evidence, while folds, which share none, each add their own.
    """
    names = np.unique(np.concatenate([part.contents for part in parts]))
    places = [np.searchsorted(names, part.contents) for part in parts]

    def gain(drawn: np.ndarray, axis: int = -1) -> np.ndarray:
        counts = np.array([np.bincount(row, minlength=len(names)) for row in np.atleast_2d(drawn)])
        gains = np.array([_gain(p, counts[:, at]) for p, at in zip(parts, places, strict=True)])
        mean = np.nansum(gains, 0) / np.isfinite(gains).sum(0).clip(1)
        return mean.reshape(drawn.shape[:-1])

    count = len(names)
    value = float(gain(np.arange(count)))
    if count < FEWEST:
        return Difference(value)
    error = _bootstrap([np.arange(count)], gain, 1000).standard_error
    error = float(error * np.sqrt(count / (count - 1)))
    if error < 1e-12:  # every resample orders the images alike
        return Difference(value, value, value, float(abs(value) < 1e-12))
    # Student's t, since the percentiles of a few contents' resamples lie too close together.
    reach = float(error * stats.t.isf(LEVEL / 2, count - 1))
    p = float(2 * stats.t.sf(abs(value) / error, count - 1))
    return Difference(value, value - reach, value + reach, p)


def _bootstrap(samples: Sequence[np.ndarray], statistic: Any, resamples: int) -> Any:
    return stats.bootstrap(
        samples,
        statistic,
        n_resamples=resamples,
        batch=max(1, 2**20 // max(map(len, samples))),
        method="percentile",
        random_state=np.random.RandomState(0),  # the same stream in every NumPy version
    )


def _gain(part: Paired, weights: np.ndarray) -> np.ndarray:
    """For each row of how often each image was drawn. NaN where the labels drawn are all equal."""
    ours, theirs, target = (_standard_ranks(values, weights) for values in part[:3])
    return np.where(target.any(1), ((ours - theirs) * target).sum(1), np.nan)


def _standard_ranks(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Unit vectors whose product is the SRCC of the resample; zero for constant values."""
    _, ties, sizes = np.unique(values, return_inverse=True, return_counts=True)
    totals = np.add.reduceat(weights[:, np.argsort(ties)], np.cumsum(sizes) - sizes, axis=1)
    centred = totals.cumsum(1) - (totals + totals.sum(1, keepdims=True)) / 2
    ranks = centred[:, ties] * np.sqrt(weights)
    return ranks / np.linalg.norm(ranks, axis=1, keepdims=True).clip(1e-12)


def verdict(gain: float, p: float | None) -> str:
    """`gain` is positive where ours is the better one."""
    return "not told apart" if p is None or p >= LEVEL else "better" if gain > 0 else "worse"
