"""Settle the scale and direction of a user's scores, and place their votes on it."""

import math
import re

import numpy as np

from iqa_jax.errors import UsageError, check_choice
from iqa_jax.labels import LEVELS, Scale
from iqa_jax.runtime import log

_USUAL = [(0, 1), (1, 5), (0, 5), (1, 10), (0, 10), (0, 100)]
_MOST_GRADES = 11  # whole-number votes on a longer scale came from a slider


def choose_scale(
    scores: np.ndarray,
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
    low, high = _parse(given) if given else _guess(scores, grades)
    higher = better == "higher" if better else "dmos" not in header
    steps = high - low + 1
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


def _guess(scores: np.ndarray, grades: tuple[int, int] | None) -> tuple[float, float]:
    """The narrowest usual scale. A few scores far beyond it are more likely slips than a clue."""
    for low, high in [grades, *_USUAL] if grades else _USUAL:
        outside = scores[(scores < low) | (scores > high)]
        few = len(outside) <= max(len(scores) // 20, len(scores) >= 6)
        far = (outside < 0) | (outside > (high if high == 100 else 2 * high))
        if not len(outside) or (few and far.all()):
            return low, high
    return math.floor(scores.min()), max(math.ceil(scores.max()), math.floor(scores.min()) + 1)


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
