"""From single votes to each image's MOS, and to each rater's bias and inconsistency."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np
from scipy import stats

_Z = 1.95996  # half of a 95% interval, in standard errors
FEW_VOTES = 10  # below this, an image's own votes say too little about their spread
_ITERATIONS, _TINY = 1000, 1e-8  # Annex E's
_COLLAPSED = 0.15  # an inconsistency under this share of the pooled one is an artefact
_PRIOR_VOTES = 5  # how many votes' worth of the pooled variance each rater is then given


@dataclasses.dataclass(frozen=True)
class Votes:
    """One element for each vote. Images and raters are numbered from 0, and each has a vote."""

    image: np.ndarray
    rater: np.ndarray
    value: np.ndarray

    @functools.cached_property
    def per_rater(self) -> np.ndarray:
        return np.bincount(self.rater)

    def by_image(self, values: np.ndarray, weights: np.ndarray | None = None) -> np.ndarray:
        """The mean of `values` over each image's votes."""
        weighted = values if weights is None else values * weights
        return np.bincount(self.image, weighted) / np.bincount(self.image, weights)

    def by_rater(self, values: np.ndarray) -> np.ndarray:
        """The mean of `values` over each rater's votes."""
        return np.bincount(self.rater, values) / self.per_rater


class Fit(NamedTuple):
    # For each image:
    mos: np.ndarray
    sos: np.ndarray
    votes: np.ndarray  # how many were used
    margin: np.ndarray  # half of the 95% interval
    error: np.ndarray  # the standard error that its raters' noise on all images implies
    # For each rater:
    bias: np.ndarray
    inconsistency: np.ndarray
    rejected: np.ndarray
    shrunk: bool = False  # whether the raters' figures were drawn toward those of all raters


def mean(votes: Votes, used: np.ndarray | None = None) -> Fit:
    """The plain mean of the votes, or of those that are `used`."""
    weights = np.ones(len(votes.value)) if used is None else used.astype(float)
    count, mos = np.bincount(votes.image, weights), votes.by_image(votes.value, weights)
    residual = votes.value - mos[votes.image]
    variance = votes.by_image(residual**2, weights)
    freedom = (count - 1).sum()
    # With one vote for each image, all the differences between them may be noise.
    error = np.sqrt((variance @ count / freedom if freedom else votes.value.var()) / count)
    margin = _margin(np.sqrt(variance / np.maximum(count - 1, 1)), error, count)
    bias = votes.by_rater(residual)
    inconsistency = np.sqrt(votes.by_rater((residual - bias[votes.rater]) ** 2))
    nobody = np.zeros(len(bias), bool)
    return Fit(mos, np.sqrt(variance), count, margin, error, bias, inconsistency, nobody)


def bt500(votes: Votes) -> Fit:
    """The mean without the raters whose votes are often far out, on both sides (ITU-R BT.500).

    Their votes stay only on the images that no one else has rated.
    """
    residual = votes.value - votes.by_image(votes.value)[votes.image]
    variance = votes.by_image(residual**2)
    kurtosis = votes.by_image(residual**4) / np.maximum(variance, _TINY) ** 2
    normal = (kurtosis >= 2 - _TINY) & (kurtosis <= 4 + _TINY)
    limit = np.sqrt(np.where(normal, 4, 20) * variance)[votes.image]
    far = (limit > _TINY) & (abs(residual) >= limit - _TINY)
    often, lopsided = votes.by_rater(far), abs(votes.by_rater(far * np.sign(residual)))
    rejected = (often > 0.05 + _TINY) & (lopsided < 0.3 * often - _TINY)
    rejected &= not rejected.all()
    used = ~rejected[votes.rater]
    return mean(votes, used | (votes.by_image(used) == 0)[votes.image])._replace(rejected=rejected)


def p910(votes: Votes) -> Fit:
    """A vote is the MOS, plus its rater's bias, plus noise of that rater's (ITU-T P.910, Annex E).

    With few votes, that model can explain one rater's votes wholly and then follow that rater
    alone. If so, the raters' figures are drawn toward those of all raters.
    """
    plain = mean(votes)
    if plain.votes.max() == 1 or plain.sos.max() < _TINY:  # nothing tells raters apart
        return plain
    projected = _projected(votes, plain)
    mos, bias, inconsistency = projected or _shrunk(votes, plain)
    mos, bias = mos + bias.mean(), bias - bias.mean()
    weights = 1 / (inconsistency[votes.rater] ** 2 + _TINY)
    residual = votes.value - mos[votes.image] - bias[votes.rater]
    # Residuals are smaller than the noise, since the fit has used them up in part.
    free = max(1 - (len(mos) + len(bias) - 1) / len(residual), 0.1) if projected else 1
    error = 1 / np.sqrt(np.bincount(votes.image, weights) * free)
    spread = np.maximum(votes.by_image(residual**2) - votes.by_image(residual) ** 2, 0)
    margin = _margin(np.sqrt(spread / plain.votes), error, plain.votes)
    sos = np.sqrt(votes.by_image(residual**2, weights))
    return Fit(
        mos, sos, plain.votes, margin, error, bias, inconsistency, plain.rejected, not projected
    )


def _margin(own: np.ndarray, error: np.ndarray, count: np.ndarray) -> np.ndarray:
    """`own` is the standard error by an image's own votes, which is 0 if a few of them agree."""
    return _Z * np.where(count < FEW_VOTES, np.maximum(own, error), own)


def _projected(votes: Votes, plain: Fit) -> tuple[np.ndarray, ...] | None:
    """Annex E's alternating projection, or None if it collapses onto a rater."""
    mos, bias, inconsistency = plain.mos, plain.bias, plain.inconsistency
    least = _COLLAPSED * np.sqrt(np.average(inconsistency**2, weights=votes.per_rater))
    for _ in range(_ITERATIONS):
        residual = votes.value - mos[votes.image] - bias[votes.rater]
        inconsistency = np.sqrt(votes.by_rater(residual**2))
        if inconsistency.min() <= least:
            return None
        weights = 1 / (inconsistency[votes.rater] ** 2 + _TINY)
        before, mos = mos, votes.by_image(votes.value - bias[votes.rater], weights)
        bias = votes.by_rater(votes.value - mos[votes.image])
        if np.linalg.norm(mos - before) < _TINY:
            break
    return mos, bias, inconsistency


def _shrunk(votes: Votes, plain: Fit) -> tuple[np.ndarray, ...]:
    """The same model with a prior on each rater, by variational expectation-maximisation."""
    shared = (plain.votes > 1)[votes.image]  # an image's only vote says nothing about its rater
    count = np.bincount(votes.rater, shared)
    mos, bias = plain.mos, np.zeros(len(count))
    bias_variance = plain.error[0] ** 2 * plain.votes[0]  # to start with, that of all the noise
    variance = np.full(len(count), bias_variance)
    for _ in range(_ITERATIONS):
        precision = count / variance + 1 / bias_variance
        offsets = shared * (votes.value - mos[votes.image])
        bias = np.bincount(votes.rater, offsets) / variance / precision
        weights = 1 / variance[votes.rater]
        before, mos = mos, votes.by_image(votes.value - bias[votes.rater], weights)
        unsure = 1 / np.bincount(votes.image, weights)[votes.image] + 1 / precision[votes.rater]
        squares = shared * ((votes.value - mos[votes.image] - bias[votes.rater]) ** 2 + unsure)
        prior = _PRIOR_VOTES * squares.sum() / count.sum()
        earlier = variance
        variance = (np.bincount(votes.rater, squares) + prior) / (count + _PRIOR_VOTES) + _TINY
        bias_variance = np.mean(bias**2 + 1 / precision)
        if abs(mos - before).max() < 1e-5 and np.allclose(variance, earlier, rtol=1e-4):
            break
    return mos, bias, np.sqrt(variance)


METHODS = {"p910": p910, "mean": mean, "bt500": bt500}


def attainable_srcc(fit: Fit) -> float | None:
    """The SRCC with these labels of a model that knew each image's true quality.

    The labels, less the part of their variance that is noise, stand in for the truth. They are
    then given their noise again, many times. None if there is too little to tell by.
    """
    if len(fit.mos) < 5 or fit.votes.max() == 1 or not np.ptp(fit.mos):
        return None
    signal = 1 - np.mean(fit.error**2) / fit.mos.var(ddof=1)
    if signal <= 0:
        return 0.0
    rng, truth = np.random.default_rng(0), fit.mos * np.sqrt(signal)
    draws = range(max(1, 50_000 // len(truth)))
    ranks = stats.rankdata(truth)
    again = stats.rankdata([rng.normal(truth, fit.error) for _ in draws], axis=1)
    return float(np.corrcoef(np.tile(ranks, len(draws)), again.ravel())[0, 1])
