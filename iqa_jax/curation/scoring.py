"""Score each unit into a Parquet table of its own, and know which tables are finished."""

import dataclasses
import functools
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from iqa_jax.curation.folders import FORMAT, Folder
from iqa_jax.curation.models import Choice
from iqa_jax.curation.running import Runner
from iqa_jax.curation.units import Unit, check_apart
from iqa_jax.errors import UserError, counted
from iqa_jax.images import stores
from iqa_jax.runtime import progress
from iqa_jax.scoring import tables
from iqa_jax.scoring.details import scored
from iqa_jax.scoring.identity import Settings
from iqa_jax.scoring.rows import Layout, Row
from iqa_jax.scoring.saved_rows import valid_text

CHANGED = "it changed while it was read"


def table_name(unit: Unit) -> str:
    return unit.name.removesuffix(".parquet") + ".parquet"


def read_note(folder: Folder, unit: Unit) -> dict[str, Any] | None:
    """What a unit's table says of itself; None if there is no table, and {} if it is not ours."""
    try:
        with stores.open_file(folder / table_name(unit)) as file:
            return (tables.note_of(file) or {}) if file.read(1) else None
    except FileNotFoundError:
        return None


def read_rows(folder: Folder, unit: Unit, columns: Sequence[str]) -> Iterator[Row]:
    """A unit's rows, each with its image's name within the unit as "name"."""
    with stores.open_file(folder / table_name(unit)) as file:
        start = len(tables.note_of(file)["prefix"])
        for row in tables.read(file, ["path", *columns]):
            row["name"] = row["path"][start:]
            yield row


def surplus(names: Iterable[str], units: Sequence[Unit], suffix: str) -> list[str]:
    """Those of `names` that stand for parts which these folders no longer have."""
    families = {unit.family for unit in units if unit.files}
    planned = {unit.name + suffix for unit in units}
    found = (re.fullmatch(rf"(.*-)[0-9a-f]{{12}}{re.escape(suffix)}", name) for name in names)
    return [m[0] for m in found if m and m[1] in families and m[0] not in planned]


@dataclasses.dataclass(frozen=True)
class Scoring:
    """Fills a folder with tables. All that it holds travels to the workers."""

    folder: Folder
    model: Choice
    layout: Layout
    column: str | None

    @property
    def settings(self) -> Settings:
        flags = {"explain": bool(self.layout.faults), "details": self.layout.details}
        return self.model.settings | flags | {"image_column": self.column}

    @property
    def columns(self) -> tuple[str, ...]:
        return self.layout.columns

    @property
    def scale(self) -> tuple[float, float]:
        return self.model.scale

    def prepare(self, units: Sequence[Unit]) -> None:
        """Before any worker starts."""
        check_apart((table_name(unit), unit.address) for unit in units)
        check_apart((unit.family, unit.address) for unit in units if unit.files)
        self.folder.claim("score", self.settings, scale=[*self.scale], columns=[*self.columns])
        for name in surplus(self.folder.names(), units, ".parquet"):
            with stores.open_file(self.folder / name) as file:
                note = tables.note_of(file) or {}
            if any(note.get("input") == unit.address for unit in units):
                self.folder.remove(name)  # its images are now in a neighbour's table

    def ensure(self, unit: Unit) -> bool:
        """Scores a unit unless its table is there and up to date. Returns whether it did."""
        stamp, found = unit.stamp(), read_note(self.folder, unit)
        if found is not None:
            table = self.folder.within(table_name(unit))
            if found.get("settings") != self.settings:
                raise UserError(f"{table} is in the way, and not of this run; move it")
            if found["stamp"] == stamp:
                return False
            if found["input"] != unit.address:
                raise UserError(
                    f"{table} has the scores of {found['input']}; pass another --output"
                )
        prefix = valid_text(unit.row_path("_")[:-1] if unit.kind != "image" else unit.path)
        note = {"format": FORMAT, "settings": self.settings, "stamp": stamp}
        note |= {"input": unit.address, "prefix": prefix}
        results = scored(self.model.scorer(), unit.sources(self.column), self.layout)
        results = progress(results, unit.name, unit=" images", disable=not sys.stderr.isatty())
        rows = (row | {"path": unit.row_path(row["path"])} for _, _, row in results)
        with self.folder.writing(table_name(unit)) as file:
            tables.write(file, self.columns, rows, note)
            if unit.stamp() != stamp:
                raise UserError(CHANGED)
        return True

    def rows(self, unit: Unit, columns: Sequence[str]) -> Iterator[Row]:
        return read_rows(self.folder, unit, columns)


@dataclasses.dataclass
class Tally:
    """All that `score` sends back from a worker."""

    files: int = 0
    skipped: int = 0  # files
    images: int = 0
    handled: int = 0
    failed: int = 0
    too_low: int = 0
    total: float = 0  # of the MOS

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(*map(sum, zip(*map(dataclasses.astuple, (self, other)), strict=True)))

    def lines(self, least: float | None) -> Iterator[str]:
        if self.skipped:
            yield f"Finished by an earlier run: {self.skipped} of {self.files} files."
        if self.too_low:
            yield f"{self.too_low} of {self.images} images score under {least:g}."
        if self.failed:
            yield f"{self.failed} of {self.images} images could not be read; their rows say why."
        read = self.images - self.failed
        mean = f", mean {self.total / read:.4g}" if read else ""
        files, images = counted(self.files, "file"), counted(self.images, "image")
        yield f"{files}, {images}, {self.failed} failed{mean}"


def _score(job: Scoring, least: float | None, unit: Unit) -> Tally:
    fresh = job.ensure(unit)
    scores = [row["mos"] for row in job.rows(unit, ["mos"])]
    numbers = [mos for mos in scores if mos is not None]
    low = sum(least is not None and mos < least for mos in numbers)
    count = len(scores)
    return Tally(1, not fresh, count, count * fresh, count - len(numbers), low, sum(numbers))


def score_all(job: Scoring, units: Sequence[Unit], runner: Runner, least: float | None) -> Tally:
    """`least` is the MOS under which an image counts as too low."""
    results = runner.map("Scoring", functools.partial(_score, job, least), units)
    return sum((tally for _, tally in results), Tally())
