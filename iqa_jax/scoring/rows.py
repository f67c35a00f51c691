"""Write scores as they come: CSV, JSON Lines, or a table for a terminal."""

import csv
import json
import re
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

from iqa_jax.errors import UsageError

if TYPE_CHECKING:
    from iqa_jax.scoring.scorer import Score

COLUMNS = ("path", "mos", "sos", "p1", "p2", "p3", "p4", "p5", "error")
_FORMULA = r"'*[-=+@\t\r]"

Row = tuple[str, float | None]  # an image's path and its MOS as written; None if it failed


def as_text(cell: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell as a formula."""
    return f"'{cell}" if re.match(_FORMULA, cell) else cell


def printable(text: str) -> str:
    """A file's name may hold what a terminal would obey."""
    return text if text.isprintable() else ascii(text)


def style_of(path: Path) -> str:
    if path.suffix.lower() not in (".csv", ".jsonl"):
        raise UsageError(f"--output must end in .csv or .jsonl, not '{path.name}'.")
    return path.suffix.lower()[1:]


def _columns(faults: Sequence[str]) -> tuple[str, ...]:
    return (*COLUMNS, "fault", *faults) if faults else COLUMNS


def _values(score: "Score", faults: Sequence[str]) -> list[Any]:
    numbers = [score.mos, score.sos, *(score.distribution or [None] * 5)]
    values = [score.path, *(n if n is None else round(n, 6) for n in numbers), score.error]
    strengths = [score.faults and round(score.faults[name], 3) for name in faults]
    return [*values, score.fault, *strengths] if faults else values


def _noticed(score: "Score") -> str:
    """For a terminal."""
    named = [f"{name} {strength:.2f}" for name, strength in score.noticeable.items()]
    return f"  ({', '.join(named)})" if named else ""


def write_scores(
    scores: Iterable["Score"],
    file: TextIO,
    style: str,
    header: bool = True,
    faults: Sequence[str] = (),
) -> Iterator[Row]:
    """Writes each score when its row is asked for. `faults` names further columns."""
    rows = csv.writer(file, lineterminator="\n")
    # The csv module would leave a carriage return in a name unquoted.
    quoted = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    if header and style == "csv":
        rows.writerow(_columns(faults))
    if header and style == "table":
        print(*(f"{name:>7}" for name in COLUMNS[1:-1]), " path", file=file)
    for score in scores:
        values = _values(score, faults)
        path, *numbers, error = values[: len(COLUMNS)]
        if style == "jsonl":
            print(json.dumps(dict(zip(_columns(faults), values, strict=True))), file=file)
        elif style == "csv":
            (quoted if "\r" in path else rows).writerow([as_text(path), *values[1:]])
        else:
            cells = [f"{'':7}" if n is None else f"{n:7.3f}" for n in numbers]
            remark = f": {printable(error)}" if error else _noticed(score) if faults else ""
            print(*cells, "", printable(path) + remark, file=file)
        file.flush()
        yield path, numbers[0]


def _cells(row: dict[str, Any], columns: Sequence[str]) -> list[Any]:
    if set(row) != set(columns):
        raise ValueError("other keys")
    return [row[key] for key in columns]


def finished_rows(path: Path, faults: Sequence[str] = ()) -> Iterator[Row]:
    """The whole rows. Once all are read, a row that was cut short is removed."""
    with path.open(newline="", encoding="utf-8", errors="surrogateescape") as file:
        read = kept = 0  # in bytes
        columns = _columns(faults)

        def lines() -> Iterable[str]:
            nonlocal read
            for line in file:
                read += len(line.encode("utf-8", "surrogateescape"))
                if line.endswith(("\n", "\r")):
                    yield line

        try:
            if style_of(path) == "jsonl":
                rows = (_cells(json.loads(line), columns) for line in lines())
            else:
                rows = csv.reader(lines())  # type: ignore[assignment]
                if tuple(next(rows, columns)) != columns:
                    raise ValueError("another header")
            for row in rows:
                if len(row) == len(columns):
                    unquote = style_of(path) == "csv" and re.match(f"'{_FORMULA}", row[0])
                    name = row[0][1:] if unquote else row[0]
                    yield name, None if row[COLUMNS.index("error")] else float(row[1])
                    kept = read
        except (ValueError, KeyError, TypeError, csv.Error) as error:
            raise UsageError(
                f"{path} is not an output of `iqa-jax score` {'with' if faults else 'without'} "
                "--explain. Pass another --output."
            ) from error
    with path.open("rb+") as raw:
        raw.truncate(kept)
