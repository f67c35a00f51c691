"""`filter --report`: a few pictures from each band of scores on both sides of the threshold."""

import bisect
import collections
import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from iqa_jax.curation.rules import KEPT, LOW, OUTRANKED, Sample
from iqa_jax.curation.running import Runner
from iqa_jax.curation.units import Unit, digest
from iqa_jax.scoring.saved_rows import valid_text

SHOWN = 10  # pictures of each band
_STEPS = (0.025, 0.05, 0.1)  # where bands end, in shares of the scale from the threshold

Band = int | str  # 1 to 4 above the threshold and -1 to -4 under it; or another verdict


class Pick(NamedTuple):
    # Picks come in a random but fixed order of units, so that few files must be read again.
    order: tuple[str, str]
    unit: str
    image: str
    mos: float | None


@dataclasses.dataclass
class Bands:
    """Its size does not grow with the number of samples."""

    counts: collections.Counter[Band] = dataclasses.field(default_factory=collections.Counter)
    picks: dict[Band, list[Pick]] = dataclasses.field(default_factory=dict)

    @classmethod
    def of(
        cls, unit: Unit, samples: Iterable[Sample], threshold: float | None, scale: Sequence[float]
    ) -> "Bands":
        bands, first, steps = cls(), digest([unit.name]), _steps(scale)
        for verdict, mos, image, _ in samples:
            band: Band = verdict
            if threshold is not None and mos is not None and verdict in (KEPT, LOW, OUTRANKED):
                band = 1 + bisect.bisect(steps, abs(mos - threshold))
                band *= 1 if verdict == KEPT else -1
            pick = Pick((first, digest([image])), unit.name, image, mos)
            bands.add(cls(collections.Counter([band]), {band: [pick]}))
        return bands

    def add(self, other: "Bands") -> None:
        self.counts.update(other.counts)
        for band, picks in other.picks.items():
            self.picks[band] = sorted([*self.picks.get(band, ()), *picks])[:SHOWN]


@dataclasses.dataclass
class _Pictures:
    by_name: dict[str, str]
    handled: int = 0


def _steps(scale: Sequence[float]) -> list[float]:
    return [step * (scale[1] - scale[0]) for step in _STEPS]


def _pictures(column: str | None, unit: Unit, names: set[str]) -> _Pictures:
    from iqa_jax.images.sources import taken
    from iqa_jax.images.thumbnails import thumbnail

    found = {}
    for source in unit.sources(column):
        if (name := valid_text(source.path or "")) in names:
            found[name] = thumbnail(taken(source).content, 320)
            if len(found) == len(names):
                break
    return _Pictures(found, len(found))


def page(outcome: Any, scores: Any, units: Sequence[Unit], runner: Runner) -> str:
    """`outcome` and `scores` are those of a `Filtering` that has run with `sampling`."""
    from iqa_jax.pages import render

    bands, wanted = outcome.bands, collections.defaultdict(set)
    for pick in (pick for picks in bands.picks.values() for pick in picks):
        wanted[pick.unit].add(pick.image)
    named = {unit.name: unit for unit in units if unit.name in wanted}
    work = functools.partial(_pictures, scores.column)
    found = runner.map("Picturing", work, [*named.values()], [wanted[name] for name in named])
    pictures = {unit.name: result.by_name for unit, result in found}

    def card(pick: Pick) -> dict[str, Any]:
        picture = pictures.get(pick.unit, {}).get(pick.image)
        return {"path": named[pick.unit].row_path(pick.image), "mos": pick.mos, "picture": picture}

    ranked = sorted((band for band in bands.counts if isinstance(band, int)), reverse=True)
    reasons = sorted(bands.counts.keys() - ranked, key=lambda band: (band != KEPT, band))
    sections = [
        {
            "side": "kept" if band == KEPT or (isinstance(band, int) and band > 0) else "dropped",
            "ranked": band in ranked,
            "title": _title(band, outcome.threshold, _steps(scores.scale)),
            "count": bands.counts[band],
            "above": sum(bands.counts[b] for b in ranked if band in ranked and b >= band),
            "cards": sorted(map(card, bands.picks[band]), key=lambda c: -(c["mos"] or 0)),
        }
        for band in (*ranked, *reasons)
    ]
    return render(
        "curation/report.html",
        lines=list(outcome.lines()),
        sections=sections,
        threshold=outcome.threshold,
        total=outcome.verdicts.total(),
        model=scores.settings["checkpoint"],
    )


def _title(band: Band, threshold: float, steps: list[float]) -> str:
    if isinstance(band, str):
        return "Kept" if band == KEPT else f"Dropped: {band}"
    sign = 1 if band > 0 else -1
    ends = sorted(threshold + sign * step for step in [0, *steps][abs(band) - 1 : abs(band) + 1])
    span = " to ".join(f"{end:.4g}" for end in ends)
    span += "" if len(ends) > 1 else " and over" if band > 0 else " and under"
    return f"{'Kept' if band > 0 else 'Dropped'}: MOS {span}"
