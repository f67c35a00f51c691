"""Settle the scale and direction of a user's scores, and place their votes on it."""

import math
import re

import numpy as np

from iqa_jax.errors import UsageError, check_choice
from iqa_jax.labels import LEVELS, Scale
from iqa_jax.runtime import log

_USUAL = [(0, 1), (1, 5), (0, 5), (1, 10), (0, 10), (0, 100)]
# What statistics packages and survey tools write for a missing value.
_CODES = [
    sign * (10**digits - less) for sign in (1, -1) for digits in range(2, 7) for less in (1, 2)
]
_MOST_GRADES = 11  # whole-number votes on a longer scale came from a slider


def choose_scale(
    by_image: list[np.ndarray],
    given: str,
    better: str,
    *,
    header: str,
    grades: tuple[int, int] | None,
    votes: bool,
) -> Scale:
    """`grades` numbers a histogram's first and last bins; `votes` says that scores are single."""
    if better:
        check_choice("data.better", better, ("higher", "lower"))
    low, high = _parse(given) if given else _guess(by_image, grades)
    higher = better == "higher" if better else "dmos" not in header
    steps, scores = high - low + 1, np.concatenate(by_image)
    if grades:
        graded = steps == grades[1] - grades[0] + 1
    else:
        graded = (
            steps <= _MOST_GRADES and not (scores % 1).any() if votes else (low, high) == (1, 5)
        )
    scale = (
        Scale.of_grades(int(low), int(high), higher)
        if graded and low % 1 == high % 1 == 0
        else Scale(low, high, higher)
    )
    if not (given and better):
        log.warning(
            "Assuming the scale %s. If it is not, set --config.data.scale=LOW,HIGH and "
            "--config.data.better=higher or lower.",
            scale,
        )
    return scale


def _parse(given: str) -> tuple[float, float]:
    number = r"\s*(-?\d+(?:\.\d+)?)\s*"
    match = re.fullmatch(rf"[(\[]?{number}(?:,|\.\.|-|:){number}[)\]]?", given)
    if not match or float(match[1]) >= float(match[2]):
        raise UsageError(f"data.scale must be LOW,HIGH, such as 1,5; not '{given}'.")
    return float(match[1]), float(match[2])


def _guess(by_image: list[np.ndarray], grades: tuple[int, int] | None) -> tuple[float, float]:
    """The narrowest usual scale that holds all but slips and codes, which are then refused."""
    scores = np.concatenate(by_image)
    for low, high in [grades, *_USUAL] if grades else _USUAL:
        outside = scores[(scores < low) | (scores > high)]
        few = len(outside) <= max(len(scores) // 20, len(scores) >= 6)
        far = (outside < 0) | (outside > (high if high == 100 else 2 * high))
        if not len(outside) or (few and far.all()):
            return low, high
        strays = np.unique(outside)
        if len(strays) <= 3 and all(_is_stray(v, by_image, low, high) for v in strays):
            return low, high
    rest = scores[~np.isin(scores, _CODES)]
    if len(np.unique(rest)) > 2:  # a code that lies near the other scores may be one of them
        scores = scores[abs(scores - rest.mean()) <= 2 * np.ptp(rest)]
    return math.floor(scores.min()), max(math.ceil(scores.max()), math.floor(scores.min()) + 1)


def _is_stray(value: float, by_image: list[np.ndarray], low: int, high: int) -> bool:
    """Whether a value outside a scale is a slip or a code, and no sign of a wider scale."""
    scores = np.concatenate(by_image)
    inside = scores[(low <= scores) & (scores <= high)]
    kinds, whole = len(np.unique(inside)), not (inside % 1).any()
    if value in _CODES:
        return len(inside) >= 2
    if value < 0:  # but votes that compare two pictures run through zero, as from -3 to 3
        compared = whole and 0 in scores and (scores.max() <= 3 or {-1, -2} <= set(scores))
        return value % 1 == 0 and kinds >= 2 and not compared
    if kinds < 3 or len(scores) < 10:
        return False
    count = (scores == value).sum()
    rare = count <= max(1, len(scores) // 50)
    if value > high:
        far = value % 1 == 0 and value >= high + 0.75 * (high - low)
        return far or (rare and (low, high) == (1, 5) and (whole or value >= high + 2))
    if value or not whole:  # means that run down to zero pass through what lies between
        return not value
    if count == 1 and high == 5:
        return True
    # A true zero goes to images that the other raters dislike, and is hardly commoner than a one.
    beside = [v[v > 0].mean() for v in by_image if any(v > 0) for _ in range((v == 0).sum())]
    if beside:
        return np.mean(beside) - 1 > max(0.7 * (inside.mean() - 1), 0.3 * (high - 1))
    return (rare and high == 5) or count > 2 * ((scores == 1).sum() + 1)


def _graded(scale: Scale) -> bool:
    return scale.levels != Scale.levels


def level_scores(bins: int, scale: Scale) -> np.ndarray:
    """The score that each of a histogram's bins stands for."""
    if _graded(scale):
        return np.linspace(scale.low, scale.high, bins)
    return scale.from_unit((np.arange(bins) + 0.5) / bins)


def bin_votes(votes: np.ndarray, scale: Scale) -> tuple[float, ...]:
    bins = int(scale.span) + 1 if _graded(scale) else len(LEVELS)
    return tuple(np.histogram(votes, bins, (scale.low, scale.high))[0].astype(float).tolist())
