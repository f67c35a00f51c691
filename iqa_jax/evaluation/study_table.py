"""A study's table: our figures beside the paper's, and each line's paired test."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from iqa_jax.evaluation.compare import paired_test
from iqa_jax.evaluation.metrics import Metrics, spread
from iqa_jax.evaluation.text import TITLES


class Line(NamedTuple):
    database: str
    name: str
    config: str
    against: str  # the name of the line, of the same database, that it is tested against
    paper: dict[str, float]
    splits: list[Metrics]
    status: str  # why there are no splits
    notes: list[str]

    def values(self, metric: str) -> list[float]:
        return [split[metric] for split in self.splits if split.get(metric) is not None]


@dataclasses.dataclass(frozen=True)
class Table:
    title: str
    lines: list[Line]
    metrics: list[str]  # the first is tested and plotted
    statistic: str  # "mean" or "median"
    source: str  # of the paper's figures
    remarks: list[str]

    def centre(self, line: Line, metric: str) -> float | None:
        values = line.values(metric)
        return float(getattr(np, self.statistic)(values)) if values else None

    @functools.cached_property
    def records(self) -> list[Metrics]:
        """Each line's figures in full; None where there is none."""
        return [dict(self._fields(line)) for line in self.lines]

    def _fields(self, line: Line) -> Iterator[tuple[str, object]]:
        yield from {"database": line.database, "row": line.name, "config": line.config}.items()
        yield from {"status": line.status or "done", "splits": len(line.splits)}.items()
        for metric in self.metrics:
            yield metric, self.centre(line, metric)
            yield f"{metric}_std", spread(line.values(metric))
            yield f"{metric}_paper", line.paper.get(metric)
        yield from self._paired(line).items()
        yield "note", " ".join(line.notes)

    def _paired(self, line: Line) -> Metrics:
        """Over the splits of the same number that tested the same pictures."""
        metric, key = self.metrics[0], (line.database, line.against)
        other = next(other for other in self.lines if (other.database, other.name) == key)
        pairs = [
            (ours, theirs)
            for ours, theirs in zip(line.splits, other.splits, strict=False)
            if other is not line
            and ours["test_digest"] == theirs["test_digest"]
            and None not in (ours[metric], theirs[metric])
        ]
        gains = [ours[metric] - theirs[metric] for ours, theirs in pairs]
        # With another database to test on, no image changes sides between splits.
        ratios = [ours["images"] / ours.get("train_images", np.inf) for ours, _ in pairs]
        return {
            "against": line.against if gains else None,
            "pairs": len(gains),
            "gain": float(np.mean(gains)) if gains else None,
            "gain_std": spread(gains),
            "p": paired_test(gains),
            "corrected_p": paired_test(gains, float(np.mean(ratios))) if gains else None,
        }

    @property
    def notes(self) -> list[str]:
        compared = any(record["pairs"] for record in self.records)
        databases: dict[str, dict[str, None]] = {}  # those that each note is about
        for line in self.lines:
            for note in line.notes:
                databases.setdefault(note, {})[line.database] = None
        notes = [
            f"The {self.statistic} over splits, ± the standard deviation.",
            self.source and f"Paper: {self.source}.",
            compared
            and f"Gain: the mean difference in {TITLES[self.metrics[0]]} from the row that it is "
            "against, on splits with the same test images. p: a two-sided paired t-test. The "
            "corrected p allows for the overlap of random splits (Nadeau and Bengio 2003).",
            *self.remarks,
            *(f"{', '.join(where)}: {note}" for note, where in databases.items()),
        ]
        return list(dict.fromkeys(" ".join(note.split()) for note in notes if note))

    @functools.cached_property
    def cells(self) -> list[list[str]]:
        """As text, the header first, and without the columns that would be empty."""
        header = ["Database", "Row", "Config", "Splits"]
        header += [title for metric in self.metrics for title in (TITLES[metric], "Paper")]
        rows = [[*header, "Against", "Gain", "p", "Corrected p"]]
        for line, found in zip(self.lines, self.records, strict=True):
            row = [line.database, line.name, line.config, line.status or str(found["splits"])]
            for metric in self.metrics:
                paper = found[f"{metric}_paper"]
                digits = 4 if paper and round(paper, 3) != paper else 3  # as it was published
                row += [
                    _text(found[metric], found[f"{metric}_std"]),
                    _text(paper, None, f".{digits}f"),
                ]
            row += [found["against"] or "", _text(found["gain"], found["gain_std"], "+.3f")]
            rows.append([*row, *(_text(found[p], None, ".2g") for p in ("p", "corrected_p"))])
        columns = [column for column in zip(*rows, strict=True) if any(column[1:])]
        return list(map(list, zip(*columns, strict=True)))


def _text(value: float | None, deviation: float | None, style: str = ".3f") -> str:
    after = "" if deviation is None else f" ± {deviation:.3f}"
    return "" if value is None else f"{value:{style}}{after}"
