"""Each folder's means, and its differences from the first folder."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

import iqa_jax
from iqa_jax.evaluation.folders.measures import Measure
from iqa_jax.evaluation.folders.scores import Scores
from iqa_jax.evaluation.significance import FEWEST, Difference, holm, mean_difference, verdict

_TIE = 1e-6


class Contrast(NamedTuple):
    """One folder against the first, by one measure. Both are given by their number."""

    folder: int
    measure: int
    difference: Difference | None  # None if every value is infinite
    outcomes: tuple[int, int, int] | None  # wins, ties and losses; None without pairs
    corrected_p: float | None = None


@dataclasses.dataclass
class Comparison:
    names: list[str]
    measures: list[Measure]
    scores: Scores
    paired: bool
    alone: list[str]  # the paths of the images that have no partner

    @functools.cached_property
    def means(self) -> np.ndarray:
        """Of the shape (folders, measures)."""
        return np.array([values.mean(0) for values in self.scores.values])

    def differences(self, folder: int, measure: int) -> np.ndarray:
        """Of each pair. Two infinite PSNRs are equal."""
        ours, theirs = (self.scores.values[at][:, measure] for at in (folder, 0))
        return np.subtract(ours, theirs, out=np.zeros_like(ours), where=ours != theirs)

    def gains(self, folder: int, measure: int) -> np.ndarray:
        """Positive for a win, and zero for a tie."""
        differences = self.differences(folder, measure)
        return self.measures[measure].sign * np.where(abs(differences) > _TIE, differences, 0)

    @functools.cached_property
    def contrasts(self) -> list[Contrast]:
        folders, measures = range(1, len(self.names)), range(len(self.measures))
        found = [self._contrast(folder, measure) for folder in folders for measure in measures]
        corrected = holm([contrast.difference and contrast.difference.p for contrast in found])
        return [c._replace(corrected_p=p) for c, p in zip(found, corrected, strict=True)]

    def _contrast(self, folder: int, measure: int) -> Contrast:
        if not self.paired:
            ours, theirs = (self.scores.values[at][:, measure] for at in (folder, 0))
            return Contrast(folder, measure, mean_difference(ours, theirs), None)
        gains = self.gains(folder, measure)
        wins, losses = int((gains > 0).sum()), int((gains < 0).sum())
        finite = self.measures[measure].sign * gains[np.isfinite(gains)]
        difference = mean_difference(finite) if len(finite) else None
        return Contrast(folder, measure, difference, (wins, len(gains) - wins - losses, losses))

    def verdict(self, contrast: Contrast) -> str:
        gain = contrast.difference.value if contrast.difference else 0
        return verdict(self.measures[contrast.measure].sign * gain, contrast.corrected_p)

    @property
    def made_with(self) -> str:
        methods = " ".join(f"{measure.title}: {measure.method}." for measure in self.measures)
        return f"Made with iqa_jax {iqa_jax.__version__}. {methods}"

    @property
    def legend(self) -> str:
        """What the table of differences shows."""
        count = sum(contrast.corrected_p is not None for contrast in self.contrasts)
        kind, test = ("a paired", "a paired") if self.paired else ("an unpaired", "Welch's")
        corrected = f", with Holm's correction for {count} comparisons" * (count > 1)
        return (
            f"Each difference is the mean minus that of {self.names[0]}, with a 95% interval from "
            f"{kind} bootstrap. The p-value is from {test} t-test{corrected}; a folder is called "
            "better or worse where it is under 0.05."
        )

    @property
    def warnings(self) -> list[str]:
        scores, few = self.scores, any(c.corrected_p is None for c in self.contrasts)
        candidates = {
            f"Left out for lack of a partner: {_images(len(self.alone))}.": self.alone,
            f"Left out as unreadable, with any partners: {_images(len(scores.unreadable))}.": (
                scores.unreadable
            ),
            f"An interval and a p-value need at least {FEWEST} images.": few,
            "Some images equal their reference, so their PSNR is infinite. They count as wins, "
            "ties or losses, but an infinite difference is left out of the mean difference.": (
                np.isinf(self.means).any()
            ),
        }
        proxies = [(m.title, m.scorer.card["proxy"]) for m in self.measures if m.scorer]
        return [
            *scores.warnings,
            *(text for text, holds in candidates.items() if holds),
            *(f"{title}: {proxy}" for title, proxy in proxies if proxy),
        ]


def _images(count: int) -> str:
    return f"{count} image{'s' * (count != 1)}"
