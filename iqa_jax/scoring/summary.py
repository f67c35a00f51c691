"""What a run of `iqa-jax score` came to, in a few lines."""

import array
import bisect
import collections
import dataclasses
import itertools
from collections.abc import Iterator

from iqa_jax.errors import counted, listed
from iqa_jax.scoring.rows import printable

_WORST = 10  # named, of those that score too low


@dataclasses.dataclass
class _Tally:
    scores: array.array = dataclasses.field(default_factory=lambda: array.array("d"))
    failures: int = 0

    def __str__(self) -> str:
        import numpy as np

        scores, count = np.asarray(self.scores), len(self.scores) + self.failures
        parts = [counted(count, "image"), f"{self.failures} failed"]
        if len(scores):
            parts += [f"mean {scores.mean():.4g}", f"median {np.median(scores):.4g}"]
        if len(scores) > 1:
            parts += [f"standard deviation {scores.std(ddof=1):.4g}"]
        return ", ".join(parts)


class Summary:
    """Keeps one number for each image, and no names but the worst."""

    def __init__(self, least: float | None):
        self.count = self.failures = self.too_low = 0
        self._least = least
        self._groups: dict[str, _Tally] = collections.defaultdict(_Tally)
        self._worst: list[tuple[float, str]] = []

    def add(self, path: str, mos: float | None, group: str) -> None:
        """`group` is the folder or archive that was asked for; empty for a single file."""
        self.count += 1
        if mos is None:
            self.failures += 1
            self._groups[group].failures += 1
            return
        self._groups[group].scores.append(mos)
        if self._least is not None and mos < self._least:
            self.too_low += 1
            bisect.insort(self._worst, (mos, path))
            del self._worst[_WORST:]

    def lines(self) -> Iterator[str]:
        if self.too_low:
            worst = [f"{mos:.4g}  {printable(path)}" for mos, path in self._worst]
            worst += [f"... and {self.too_low - _WORST} more"] * (self.too_low > _WORST)
            heading = f"{self.too_low} of {self.count} images score under {self._least:g}"
            yield f"{heading}:\n{listed(worst)}"
        if self.failures:
            yield f"{self.failures} of {self.count} images could not be read; their rows say why."
        several = len(self._groups) > 1
        for name, tally in self._groups.items() if several else ():
            yield f"{printable(name) or 'Single files'}: {tally}"
        scores = itertools.chain.from_iterable(tally.scores for tally in self._groups.values())
        yield f"{'In all: ' * several}{_Tally(array.array('d', scores), self.failures)}"
