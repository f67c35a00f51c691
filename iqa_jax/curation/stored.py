"""`filter --scores`: scores that are already there, checked against the files that they are of."""

import dataclasses
import functools
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from iqa_jax.curation.folders import OURS, Folder
from iqa_jax.curation.scoring import read_note, read_rows
from iqa_jax.curation.units import Unit, absolute
from iqa_jax.errors import UsageError, UserError
from iqa_jax.images import stores
from iqa_jax.images.sources import taken, weight
from iqa_jax.runtime import in_threads
from iqa_jax.scoring.details import measured
from iqa_jax.scoring.identity import Settings
from iqa_jax.scoring.output import STYLES, Output
from iqa_jax.scoring.rows import Row
from iqa_jax.scoring.saved_rows import valid_text

OWN_SCORES = f"{OURS}/scores"  # where `filter` keeps those that it computes
_AGAIN = "run `iqa-jax score` on it again"


@dataclasses.dataclass(frozen=True)
class StoredTables:
    """The output folder of `score`."""

    folder: Folder
    settings: Settings
    columns: tuple[str, ...]
    scale: tuple[float, float]
    column: str | None

    def ensure(self, unit: Unit) -> bool:
        stamp, note = unit.stamp(), read_note(self.folder, unit)
        if not note or note["settings"] != self.settings:
            raise UserError(f"{self.folder} has no scores of it by this model; {_AGAIN}")
        if note["stamp"] != stamp:  # it may only have been copied
            if "sha256" not in self.columns:
                raise UserError(f"it has changed since it was scored; {_AGAIN}")
            _check_content(unit, self.column, self.rows(unit, ["sha256"]))
        return False

    def rows(self, unit: Unit, columns: Sequence[str]) -> Iterator[Row]:
        return read_rows(self.folder, unit, columns)


@dataclasses.dataclass(frozen=True)
class StoredFile:
    """One file of `score`, which each worker holds in memory. It has no stamps to go by."""

    file: Path
    written: int  # when, in nanoseconds
    here: str  # where its relative paths start
    settings: Settings
    columns: tuple[str, ...]
    scale: tuple[float, float]
    column: str | None

    def ensure(self, unit: Unit) -> bool:
        unit.stamp()
        if "sha256" in self.columns:
            _check_content(unit, self.column, self.rows(unit, ()))
        elif stores.is_address(unit.address):
            raise UserError("a change to it could not be noticed; score it with --details")
        else:
            files = (Path(unit.locate(image)) for image, *_ in unit.files or [("",)])
            if any(file.stat().st_mtime_ns > self.written for file in files):
                raise UserError(f"it has changed since it was scored; {_AGAIN}")
        return False

    def rows(self, unit: Unit, columns: Sequence[str]) -> Iterator[Row]:
        known = _by_address(self.file, self.written, self.here)
        for source in unit.sources(self.column):
            name = valid_text(source.path or "")
            if not (row := known.get(_key(valid_text(unit.locate("")), name))):
                raise UserError(f"{self.file} has no row for {unit.row_path(name)}; {_AGAIN}")
            yield row | {"name": name}


def stored_scores(path: str, column: str | None) -> StoredTables | StoredFile:
    """`path` is an output of `score`, or the output of a `filter` that computed its scores."""
    if Path(path).suffix.lower()[1:] in STYLES and Path(path).is_file():
        return _stored_file(Output(Path(path).absolute()), column)
    folder = Folder.at(path)
    for home in (folder, folder.within(OWN_SCORES)):
        if (record := home.record()) and record["command"] == "score":
            settings, columns = record["settings"], tuple(record["columns"])
            column = column or settings["image_column"]
            return StoredTables(home, settings, columns, tuple(record["scale"]), column)
    raise UsageError(
        f"There are no scores in {path}. Make them with `iqa-jax score ... --output FOLDER/`, and "
        f"when you copy that folder, include its hidden {OURS}."
    )


def _stored_file(output: Output, column: str | None) -> StoredFile:
    file, here = output.path, str(Path.cwd())
    written = file.stat().st_mtime_ns
    rows = _by_address(file, written, here)
    scores = [row["mos"] for row in rows.values() if row["mos"] is not None]
    if not scores:
        raise UsageError(f"There are no scores in {file}. Make them with `iqa-jax score`.")
    first = next(iter(rows.values()))
    settings = output.recorded(file, {row["path"]: row["mos"] for row in rows.values()})
    settings = settings or {"checkpoint": first.get("model")}
    return StoredFile(file, written, here, settings, (*first,), (min(scores), max(scores)), column)


@functools.lru_cache(1)
def _by_address(file: Path, written: int, here: str) -> dict[str, Row]:
    rows = Output(file).rows(file)
    return {_key(valid_text(here), valid_text(row["path"]), rooted=True): row for row in rows}


def _key(start: str, path: str, rooted: bool = False) -> str:
    whole = rooted and (stores.is_address(path) or path.startswith("/"))
    return absolute(path if whole else f"{start}/{path}")


def _check_content(unit: Unit, column: str | None, rows: Iterable[Row]) -> None:
    """Reads each image, which is much quicker than to score it."""
    found = in_threads(measured, map(taken, unit.sources(column)), weight)
    now = [(valid_text(source.path or ""), details.get("sha256")) for source, details in found]
    if now != [(row["name"], row["sha256"]) for row in rows]:
        raise UserError(f"it has changed since it was scored; {_AGAIN}")
