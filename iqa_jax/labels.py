"""The one label convention: inside, scores run from 0 (worst) to 1 (best), over five levels."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

LEVELS = ("bad", "poor", "fair", "good", "excellent")
LABEL_KINDS = ("histogram", "mos_sos", "mos")  # from the richest to the poorest


@dataclasses.dataclass(frozen=True)
class Scale:
    """A database's own range and direction.

    Attributes:
        low: The lowest score of the scale.
        high: The highest.
        higher_is_better: False for a DMOS.
        levels: The scores of bad, poor, fair, good and excellent, on 0..1.
    """

    low: float
    high: float
    higher_is_better: bool = True
    levels: tuple[float, ...] = (0.1, 0.3, 0.5, 0.7, 0.9)

    def __post_init__(self) -> None:
        object.__setattr__(self, "levels", tuple(self.levels))  # JSON brings a list

    @classmethod
    def of_grades(cls, low: int, high: int, higher_is_better: bool = True) -> "Scale":
        """Makes a scale on which people chose among whole numbers.

        Args:
            low: The lowest grade.
            high: The highest grade.
            higher_is_better: False if `low` is the best grade.

        Returns:
            The scale, with the five levels placed where the grades put them.
        """
        grades = high - low + 1
        shares = _overlaps(grades)
        levels = np.linspace(0, 1, grades) @ shares / shares.sum(0)
        return cls(low, high, higher_is_better, tuple(levels.round(12).tolist()))

    @property
    def span(self) -> float:
        """The length of the scale."""
        return self.high - self.low

    def to_unit(self, raw: Any) -> Any:
        """Moves scores onto 0..1, where higher is better.

        Args:
            raw: A number on this scale, or an array of any shape.

        Returns:
            The same shape.
        """
        unit = (raw - self.low) / self.span
        return unit if self.higher_is_better else 1 - unit

    def from_unit(self, unit: Any) -> Any:
        """Moves scores onto this scale's range, but with higher always better.

        Args:
            unit: A number on 0..1, or an array of any shape.

        Returns:
            The same shape.
        """
        return self.low + unit * self.span

    def __str__(self) -> str:
        direction = "better" if self.higher_is_better else "worse"
        return f"{self.low:g}..{self.high:g}, higher is {direction}"


class Labels(NamedTuple):
    """What is known of some images, with one row for each. Scores are NaN where there are none.

    Attributes:
        mos: The mean opinion score on 0..1, where higher is better. Shape (images,).
        sos: The standard deviation of the opinions, on the same scale. Shape (images,).
        distribution: The votes' shares of the five levels, the worst first. Shape (images, 5).
        distortion: The number of the distortion's type, or -1. Shape (images,).
        level: The distortion's level from 1, or 0. Shape (images,).
        reference: The row of the undistorted image, or -1. Shape (images,).
        database: The database's number, among those that are trained on together. Shape (images,).
    """

    mos: Any
    sos: Any
    distribution: Any
    distortion: Any
    level: Any
    reference: Any
    database: Any = None

    def take(self, rows: Any) -> "Labels":
        """Picks some images' labels.

        Args:
            rows: Whatever indexes a NumPy array's first axis.

        Returns:
            Their labels.
        """
        return Labels(*(None if column is None else column[rows] for column in self))


def _overlaps(bins: int) -> Float[np.ndarray, "bins 5"]:
    """The share of each of `bins` equal parts of a scale that lies in each fifth of it."""
    edges = np.linspace(0, bins, len(LEVELS) + 1)
    return np.diff(np.clip(edges[None] - np.arange(bins)[:, None], 0, 1))


def rebin(histograms: Float[np.ndarray, "images bins"]) -> Float[np.ndarray, "images 5"]:
    """Votes in any number of equal bins, as shares of the five levels."""
    levels = histograms @ _overlaps(histograms.shape[-1])
    return levels / levels.sum(-1, keepdims=True)


def gaussian_distribution(
    mos: Float[np.ndarray, " images"], sos: Float[np.ndarray, " images"], levels: tuple[float, ...]
) -> Float[np.ndarray, "images 5"]:
    """The normal density at each level over its sum (Gao et al. 2025, Eq. 17).

    With an SOS of zero, the nearest level gets it all.
    """
    exponent = -0.5 * ((np.array([levels]) - mos[:, None]) / np.maximum(sos[:, None], 1e-4)) ** 2
    density = np.exp(exponent - exponent.max(-1, keepdims=True))
    return density / density.sum(-1, keepdims=True)


def hypothesised_sos(mos: Float[np.ndarray, " images"], a: float) -> Float[np.ndarray, " images"]:
    """The SOS hypothesis (Hossfeld et al. 2011): opinions differ most in mid-scale."""
    return np.sqrt(a * np.maximum(mos * (1 - mos), 0))


def fit_sos_constant(mos: Float[np.ndarray, " images"], sos: Float[np.ndarray, " images"]) -> float:
    """The hypothesis's `a`, by least squares on the variances."""
    room = mos * (1 - mos)
    return float(room @ sos**2 / (room @ room))


def severities(distortion: str, levels: int = 5) -> tuple[int, ...]:
    """How bad each level is. Two of KADID-10k's types are mildest at the third of five."""
    unordered = {"mean_shift": (5, 3, 1, 3, 5), "contrast": (3, 2, 1, 4, 5)} if levels == 5 else {}
    return unordered.get(distortion, tuple(range(1, levels + 1)))
