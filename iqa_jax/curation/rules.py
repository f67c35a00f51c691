"""Which samples are kept, and why the others are not."""

import collections
import dataclasses
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from fractions import Fraction
from typing import NamedTuple

from iqa_jax.curation.units import Unit
from iqa_jax.errors import UserError
from iqa_jax.scoring.rows import Row

KEPT, UNREADABLE, LOW, OUTRANKED = "kept", "unreadable", "low MOS", "not among the best"
_BIN = 10_000  # ranks; a MOS has six decimals, so 0..100 has 10,000 bins of this many


class Sample(NamedTuple):
    """One or more images with all that belongs to them. It is as good as its worst image."""

    verdict: str  # `KEPT`, or the reason to drop it
    mos: float | None
    image: str  # the name of the image that decided
    images: int = 1


class Cut(NamedTuple):
    """Where `--keep-best` divides one unit."""

    rank: int  # higher ones are kept
    ties: int  # and the first so many at this very rank


def rank(mos: float) -> int:
    return round(mos * 1e6)


def split_member(name: str) -> tuple[str, str]:
    """A tar member's sample and extension. WebDataset divides at the first dot of its name."""
    return re.fullmatch(r"((?:.*/)?[^.]*)\.?(.*)", name, re.DOTALL).groups()  # type: ignore[union-attr,return-value]


def is_tar(unit: Unit) -> bool:
    return unit.kind == "archive" and not unit.name.lower().endswith(".zip")


@dataclasses.dataclass(frozen=True)
class Rules:
    min_mos: float | None = None
    keep_best: str | None = None  # a share such as "30%", or a count
    min_side: int | None = None
    drop: tuple[str, ...] = ()
    member: str | None = None  # the extension of the images that count in a tar's sample

    @property
    def columns(self) -> list[str]:
        """Those that the rules read."""
        return ["mos", *("width", "height") * bool(self.min_side), *self.drop]

    def judge(self, unit: Unit, rows: Iterable[Row], cut: Cut | None = None) -> dict[str, Sample]:
        """A unit's samples by their keys, in their order."""
        samples: dict[str, Sample] = {}
        tar, verdict, passed_over = is_tar(unit), self._verdicts(), False
        for row in rows:
            key, extension = split_member(row["name"]) if tar else (row["name"], None)
            if tar and self.member and extension.lower() != self.member:  # type: ignore[union-attr]
                passed_over = True
                continue
            sample = Sample(verdict(row), row["mos"], row["name"])
            if other := samples.get(key):
                sample = min(other, sample, key=_worst_first)._replace(images=other.images + 1)
            samples[key] = sample
        if passed_over and not samples:
            raise UserError(f"none of its images ends in .{self.member}; check --member")
        if cut:
            ties = cut.ties
            for key, sample in samples.items():
                if sample.verdict == KEPT and (place := rank(sample.mos or 0)) <= cut.rank:
                    ties -= place == cut.rank
                    if place < cut.rank or ties < 0:
                        samples[key] = sample._replace(verdict=OUTRANKED)
        return samples

    def _verdicts(self) -> Callable[[Row], str]:
        if self.drop:  # which alone needs JAX's types
            from iqa_jax.models.faults import NOTICEABLE

        def verdict(row: Row) -> str:
            if row["mos"] is None:
                return UNREADABLE
            if self.min_side and row["width"] and min(row["width"], row["height"]) < self.min_side:
                return "too small"
            if self.drop and row[worst := max(self.drop, key=row.__getitem__)] >= NOTICEABLE:
                return worst
            return LOW if self.min_mos is not None and row["mos"] < self.min_mos else KEPT

        return verdict

    def wanted(self, candidates: int) -> int:
        """How many `--keep-best` keeps of those that pass the other rules."""
        assert self.keep_best
        if not self.keep_best.endswith("%"):
            return min(int(self.keep_best), candidates)
        return int(Fraction(self.keep_best[:-1]) * candidates / 100 + Fraction(1, 2))


def _worst_first(sample: Sample) -> tuple[bool, bool, float]:
    return sample.verdict != UNREADABLE, sample.verdict == KEPT, sample.mos or 0


# Ranking millions of scores takes two rounds of counting, and so no score leaves its worker: first
# by bins, and then by ranks within the one bin where the cut falls.


def count_ranks(samples: Iterable[Sample], within: int | None) -> collections.Counter[int]:
    """The candidates by bin; or those of the bin `within`, by rank."""
    ranks = (rank(sample.mos or 0) for sample in samples if sample.verdict == KEPT)
    if within is None:
        return collections.Counter(place // _BIN for place in ranks)
    return collections.Counter(place for place in ranks if place // _BIN == within)


def boundary(counts: Mapping[int, int], wanted: int) -> tuple[int, int]:
    """The key that the best `wanted` reach down to, and how many of them have that key."""
    key = 0
    for key in sorted(counts, reverse=True):
        if wanted <= counts[key]:
            break
        wanted -= counts[key]
    return key, wanted


def cuts(ranks: Sequence[Mapping[int, int]], wanted: int) -> list[Cut]:
    """From each unit's ranks in the boundary's bin. Of equal scores, the first are kept."""
    total: collections.Counter[int] = collections.Counter()
    for counts in ranks:
        total.update(counts)
    place, ties = boundary(total, wanted)
    found = []
    for counts in ranks:
        found.append(Cut(place, min(ties, counts.get(place, 0))))
        ties -= found[-1].ties
    return found
