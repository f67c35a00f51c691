"""Runs side by side, each against the first on the splits they share."""

import csv
import dataclasses
import io
import json
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from etils import epath
from scipy import stats

from iqa_jax.errors import UserError
from iqa_jax.evaluation.metrics import Metrics, spread
from iqa_jax.evaluation.results import FORMAT
from iqa_jax.evaluation.text import figure, table
from iqa_jax.labels import Scale
from iqa_jax.scoring.rows import printable

_HEADER = ("run", "method", "database", "splits", "SRCC", "PLCC", "RMSE")
_PAIRED = ("shared", "gain", "p", "corrected p")
_LEGEND = (
    "Gain: the mean SRCC minus the first run's, over splits with the same test images, with its "
    "standard deviation.\np: a two-sided paired t-test. Random splits overlap, which makes that "
    "p too small;\nthe corrected one allows for it (Nadeau and Bengio 2003)."
)


def paired_test(gains: Sequence[float], test_to_train: float = 0.0) -> float | None:
    """The p-value that the mean gain is zero."""
    deviation = spread(gains)
    if not deviation:
        return None
    t = np.mean(gains) / (deviation * np.sqrt(1 / len(gains) + test_to_train))
    return float(2 * stats.t.sf(abs(t), len(gains) - 1))


class _Part(NamedTuple):
    """One split's figures on its test or its validation images."""

    split: int
    figures: dict[str, float]  # those that are defined
    images: str  # a digest, like `labels`; empty where an earlier release recorded none
    labels: str
    to_train: float  # how many images there are for each training image


@dataclasses.dataclass
class _Run:
    name: str
    about: list[str]  # the method, the database and the number of splits
    scale: Scale  # with higher better, as in predictions.csv
    notes: list[str]
    test: list[_Part]
    validation: list[_Part]
    predictions: epath.Path | None
    blind: bool = False  # whether it shows its validation figures

    @property
    def parts(self) -> list[_Part]:
        return self.validation if self.blind else self.test

    def values(self, metric: str) -> list[float]:
        return [part.figures[metric] for part in self.parts if metric in part.figures]

    def written_labels(self, split: int) -> dict[str, float]:
        """From predictions.csv, for a run from before labels had a digest. Empty if unreadable."""
        try:
            text = self.predictions.read_text() if self.predictions else ""
            rows = [row for row in csv.DictReader(io.StringIO(text)) if row["split"] == str(split)]
            return {row["name"]: self.scale.to_unit(float(row["true_mos"])) for row in rows}
        except (OSError, ValueError, KeyError, TypeError, ArithmeticError, csv.Error):
            return {}


def _number(value: Any) -> float:
    if not isinstance(value, int | float):
        raise TypeError(f"{value!r:.40} is not a number")
    return float(value)


def _parts(splits: list[Metrics], key: str = "") -> Iterator[_Part]:
    for index, split in enumerate(splits):
        part = split.get(key, {"images": 0}) if key else split
        if count := _number(part["images"]):
            figures = {k: _number(part[k]) for k in ("srcc", "plcc", "rmse") if part[k] is not None}
            digests = (str(part.get(name, "")) for name in ("test_digest", "label_digest"))
            yield _Part(
                index,
                {name: value for name, value in figures.items() if math.isfinite(value)},
                next(digests),
                next(digests),
                count / (_number(split.get("train_images", 0)) or math.inf),
            )


def _read(workdir: str) -> _Run:
    """All that is used of the file is read here, so that no damage shows later as a crash."""
    path, name = epath.Path(workdir).expanduser(), printable(workdir)
    alone = path.suffix == ".json" and not path.is_dir()
    file = path if alone else path / "metrics.json"
    try:
        metrics = json.loads(file.read_bytes())
        if _number(metrics["format"]) > FORMAT:
            raise UserError(f"{name} was made by a newer iqa_jax. Upgrade iqa_jax.")
        splits, database = metrics["splits"], printable(str(metrics["database"]))
        if not splits:
            raise ValueError("it has no splits")
        notes = [f"{database}: {metrics['note']}"] * bool(metrics["note"])
        notes += [f"{name}: {warning}" for warning in metrics.get("warnings", [])]
        return _Run(
            name,
            [printable(f"{metrics['method']}:{metrics['preset']}"), database, str(len(splits))],
            Scale(_number(metrics["scale"]["low"]), _number(metrics["scale"]["high"])),
            list(map(printable, notes)),
            list(_parts(splits)),
            list(_parts(splits, "validation")),
            None if alone else path / "predictions.csv",
        )
    except UserError:
        raise
    except OSError as error:
        raise UserError(
            f"{name} has no metrics.json of ours. Give the workdirs of finished runs, or only "
            "folders of images."
        ) from error
    except (ValueError, LookupError, TypeError, AttributeError, ArithmeticError, RecursionError):
        raise UserError(
            f"{printable(str(file))} is damaged, or is not a metrics.json of ours. Run the command "
            "that made it again: a finished run writes it anew without training."
        ) from None


def _same_labels(first: _Run, theirs: _Part, run: _Run, ours: _Part) -> bool:
    """As far as the runs' files can tell."""
    if theirs.labels and ours.labels:
        return theirs.labels == ours.labels
    old, new = first.written_labels(theirs.split), run.written_labels(ours.split)
    return all(abs(old[name] - new[name]) < 1e-6 for name in old.keys() & new.keys())


def _against(first: _Run, run: _Run) -> tuple[list[str], list[str]]:
    """The cells of the paired columns, and what keeps the two rows from being compared."""
    known = {part.images: part for part in first.parts if part.images}
    alike = [(known[part.images], part) for part in run.parts if part.images in known]
    shared = [(theirs, ours) for theirs, ours in alike if _same_labels(first, theirs, run, ours)]
    recorded = all(part.images for part in [*first.parts, *run.parts])
    same_images = known.keys() == {part.images for part in run.parts}
    cautions = {
        "an earlier release did not record the validation images. To pair them, run their "
        "training commands again, which trains nothing anew.": not recorded,
        "the figures are from different images, so they cannot be compared.": recorded
        and not alike,
        f"the means are from different images, and only the gain, over {len(alike)} shared "
        f"split{'s' * (len(alike) > 1)}, compares like with like.": shared and not same_images,
        f"the same images have different labels in {len(alike) - len(shared)} of {len(alike)} "
        "splits, which are therefore not paired.": len(shared) < len(alike),
        "the labels are on different scales, so the RMSEs cannot be compared.": shared
        and first.scale != run.scale,
    }
    notes = [f"{run.name} and {first.name}: {text}" for text, holds in cautions.items() if holds]
    pairs = [(a, b) for a, b in shared if "srcc" in a.figures and "srcc" in b.figures]
    if not pairs:
        return ["0", "-", "-", "-"], notes
    gains = [ours.figures["srcc"] - theirs.figures["srcc"] for theirs, ours in pairs]
    ratio = float(np.mean([ours.to_train for _, ours in pairs]))
    gain = f"{np.mean(gains):+.4f} ± {figure(spread(gains))}"
    tests = paired_test(gains), paired_test(gains, ratio)
    return [str(len(gains)), gain, *map(figure, tests)], notes


def comparison(workdirs: Sequence[str]) -> str:
    """If any run kept its test part unseen, all that have validation figures show those."""
    runs = [_read(workdir) for workdir in workdirs]
    blind = any(run.validation and not run.test for run in runs)
    for run in runs:
        run.blind = blind and bool(run.validation)
    names = ", ".join(run.name for run in runs if run.blind)
    notes = [f"Validation figures, not test figures, are shown for {names}."] * blind
    rows = [[*_HEADER, *_PAIRED]]
    for run in runs:
        srcc, plcc, rmse = (
            figure(float(np.mean(values)) if (values := run.values(metric)) else None)
            for metric in ("srcc", "plcc", "rmse")
        )
        srcc = f"{srcc} ± {figure(spread(run.values('srcc')))}".removesuffix(" ± -")
        paired, cautions = ([""] * 4, []) if run is runs[0] else _against(runs[0], run)
        rows.append([run.name, *run.about, srcc, plcc, rmse, *paired])
        notes += [*cautions, *run.notes]
    return "\n".join([table(rows), "", _LEGEND, *dict.fromkeys(notes)])
