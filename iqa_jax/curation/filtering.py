"""`iqa-jax filter`: score each unit, judge its samples, and write the kept ones."""

import collections
import dataclasses
import functools
from collections.abc import Iterator, Sequence

from iqa_jax.curation import report
from iqa_jax.curation.rules import KEPT, Cut, Rules, boundary, count_ranks, cuts
from iqa_jax.curation.running import Runner
from iqa_jax.curation.scoring import Scoring
from iqa_jax.curation.stored import StoredFile, StoredTables
from iqa_jax.curation.units import Unit
from iqa_jax.curation.writing import Writing

Scores = Scoring | StoredTables | StoredFile


@dataclasses.dataclass
class Outcome:
    """All that `filter` sends back from a worker; or the sum of that."""

    verdicts: collections.Counter[str] = dataclasses.field(default_factory=collections.Counter)
    bands: report.Bands = dataclasses.field(default_factory=report.Bands)
    files: int = 0
    skipped: int = 0  # files
    handled: int = 0
    strays: int = 0  # files in an archive that belong to no sample
    crowded: int = 0  # samples of several images
    emptied: int = 0  # archives and Parquet files of which nothing is kept
    threshold: float | None = None

    def add(self, other: "Outcome") -> None:
        self.verdicts += other.verdicts
        self.bands.add(other.bands)
        for name in ("files", "skipped", "strays", "crowded", "emptied"):
            setattr(self, name, getattr(self, name) + getattr(other, name))

    def lines(self) -> Iterator[str]:
        total, kept = self.verdicts.total(), self.verdicts[KEPT]
        share = kept / max(total, 1)
        yield f"Kept {kept:,} of {total:,} samples ({share:.1%}), and dropped {total - kept:,}."
        for reason, count in sorted(self.verdicts.items(), key=lambda pair: (-pair[1], pair[0])):
            if reason != KEPT:
                yield f"  {count:>{len(f'{total:,}')},}  {reason}"


@dataclasses.dataclass
class _Ranks:
    counts: collections.Counter[int]
    handled: int


@dataclasses.dataclass(frozen=True)
class Filtering:
    scores: Scores
    rules: Rules
    writing: Writing | None  # None in a dry run
    sampling: bool = False  # for the report

    def run(self, units: Sequence[Unit], share: slice, runner: Runner) -> Outcome:
        """Ranks over all `units`, and filters this `share` of them."""
        found = self._cuts(units, runner) if self.rules.keep_best else [None] * len(units)
        outcome = Outcome(threshold=self._threshold(found[0]))
        if self.writing:
            self.writing.tidy(units)
        for _, one in runner.map("Filtering", self._filter, units[share], found[share]):
            outcome.add(one)
        return outcome

    def _cuts(self, units: Sequence[Unit], runner: Runner) -> Sequence[Cut | None]:
        while True:
            bins: collections.Counter[int] = collections.Counter()
            for _, ranks in runner.map("Scoring", functools.partial(self._count, None), units):
                bins += ranks.counts
            if not bins:
                return [None] * len(units)
            within, wanted = boundary(bins, self.rules.wanted(bins.total()))
            failed = len(runner.failures)
            fine = dict(runner.map("Ranking", functools.partial(self._count, within), units))
            if len(runner.failures) == failed:  # or the two rounds have counted other samples
                return cuts([fine[unit].counts if unit in fine else {} for unit in units], wanted)

    def _threshold(self, cut: Cut | None) -> float | None:
        return cut.rank / 1e6 if cut else self.rules.min_mos

    def _count(self, within: int | None, unit: Unit) -> _Ranks:
        fresh = within is None and self.scores.ensure(unit)
        samples = self.rules.judge(unit, self.scores.rows(unit, self.rules.columns))
        return _Ranks(count_ranks(samples.values(), within), len(samples) * fresh)

    def _filter(self, unit: Unit, cut: Cut | None) -> Outcome:
        stamp = unit.stamp(sidecars=True)
        fresh = self.scores.ensure(unit)
        samples = self.rules.judge(unit, self.scores.rows(unit, self.rules.columns), cut)
        outcome = Outcome(collections.Counter(s.verdict for s in samples.values()), files=1)
        outcome.crowded = sum(sample.images > 1 for sample in samples.values())
        if self.writing:
            outcome.emptied = unit.is_packed and not outcome.verdicts[KEPT]
            kept = {key: sample.verdict == KEPT for key, sample in samples.items()}
            written, outcome.strays = self.writing.write(unit, kept, stamp)
            outcome.skipped, fresh = not written, fresh or written
        outcome.handled = len(samples) * (fresh or not self.writing)
        if self.sampling:
            threshold, scale = self._threshold(cut), self.scores.scale
            outcome.bands = report.Bands.of(unit, samples.values(), threshold, scale)
        return outcome
