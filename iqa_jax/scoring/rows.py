"""The columns of scores, and how a row is written: as CSV, JSON Lines, or for a terminal."""

import csv
import dataclasses
import itertools
import json
import re
from collections.abc import Iterable, Sequence
from typing import IO, TYPE_CHECKING, Any

if TYPE_CHECKING:
    from iqa_jax.scoring.scorer import Score

COLUMNS = ("path", "mos", "sos", "p1", "p2", "p3", "p4", "p5", "error")
DETAILS = ("width", "height", "format", "bytes", "sha256", "model")
BOUNDS = ("low", "high")
_TEXT = ("path", "error", "fault", "format", "sha256", "model")
_WHOLE = ("width", "height", "bytes")
_FORMULA = r"'*(?:[\t\r\n]|\s*[-=+@])"

Row = dict[str, Any]  # one image's cells by column. An empty cell is None.


@dataclasses.dataclass(frozen=True)
class Layout:
    """The columns that `--explain`, `--details` and `--interval` append."""

    faults: tuple[str, ...] = ()
    details: bool = False
    interval: bool = False

    @property
    def columns(self) -> tuple[str, ...]:
        explained = ("fault", *self.faults) if self.faults else ()
        return (*COLUMNS, *explained, *DETAILS * self.details, *BOUNDS * self.interval)

    def row(self, score: "Score", details: Row) -> Row:
        numbers = [score.mos, score.sos, *(score.distribution or ())]
        cells = dict(zip(COLUMNS[1:-1], numbers, strict=False))
        cells |= {name: getattr(score, name) for name in BOUNDS * self.interval}
        row = {name: round(x, 6) for name, x in cells.items() if x is not None}
        row |= {name: round(x, 3) for name, x in (score.faults or {}).items()}
        row |= {"path": score.path, "error": score.error, "fault": score.fault, **details}  # type: ignore[dict-item]
        return {name: row.get(name) for name in self.columns}


def faults_in(columns: Iterable[str]) -> tuple[str, ...]:
    """The faults among the columns of an output."""
    after = list(itertools.dropwhile(lambda name: name != "fault", columns))[1:]
    return tuple(itertools.takewhile(lambda name: name not in (*DETAILS, *BOUNDS), after))


def kind_of(column: str) -> type:
    """The type of the cells in one of our columns."""
    return str if column in _TEXT else int if column in _WHOLE else float


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    return f"'{cell}" if re.match(_FORMULA, cell) else cell


def from_text(cell: str) -> str:
    """Undoes `as_text`."""
    return cell[1:] if re.match(f"'{_FORMULA}", cell) else cell


def printable(text: str) -> str:
    """A file's name may hold what a terminal would obey."""
    return text if text.isprintable() else ascii(text)


def write_csv_row(file: IO[str], cells: Iterable[Any]) -> None:
    """Writes one line of CSV in which all text stays text, for a spreadsheet as for a parser."""
    cells = [as_text(cell) if isinstance(cell, str) else cell for cell in cells]
    # The csv module would leave a carriage return unquoted; and where a spreadsheet splits at
    # semicolons or tabs, what follows one would start a cell of its own.
    risky = any(isinstance(x, str) and re.search(r"\r|[;\t]\s*[-=+@]", x) for x in cells)
    quoting = csv.QUOTE_NONNUMERIC if risky else csv.QUOTE_MINIMAL
    csv.writer(file, lineterminator="\n", quoting=quoting).writerow(cells)  # type: ignore[arg-type]


def write_header(file: IO[str], style: str, columns: Sequence[str]) -> None:
    if style == "csv":
        write_csv_row(file, columns)
    elif style == "table":
        print(*(f"{name:>7}" for name in columns if name in _SHOWN), " path", file=file)


def write_row(file: IO[str], style: str, columns: Sequence[str], row: Row) -> None:
    if style == "jsonl":
        print(json.dumps(row), file=file)
    elif style == "csv":
        write_csv_row(file, map(row.get, columns))
    else:
        print(_for_terminal(row), file=file)


_SHOWN = (*COLUMNS[1:-1], *DETAILS[:4], *BOUNDS)


def _for_terminal(row: Row) -> str:
    from iqa_jax.models.faults import NOTICEABLE

    shown = ("" if x is None else x for name, x in row.items() if name in _SHOWN)
    cells = [f"{x:7.3f}" if isinstance(x, float) else f"{x:>7}" for x in shown]
    remark = "".join(f"  {row[name]}" for name in DETAILS[4:] if row.get(name))
    faults = {name: row[name] for name in faults_in(row) if (row[name] or 0) >= NOTICEABLE}
    if row["error"]:
        remark = f": {printable(row['error'])}"
    elif faults:
        strongest = sorted(faults, key=lambda name: -faults[name])
        remark += f"  ({', '.join(f'{name} {faults[name]:.2f}' for name in strongest)})"
    return " ".join([*cells, "", printable(row["path"]) + remark])
