"""Read an output of `iqa-jax score` again: as we wrote it, cut short, or as a spreadsheet saved it.

It is read as a stream, and names keep every byte, which sets it apart from a table of ratings.
"""

import codecs
import contextlib
import csv
import itertools
import json
import math
import re
import unicodedata
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TextIO

from iqa_jax.errors import UsageError
from iqa_jax.scoring.rows import BOUNDS, COLUMNS, DETAILS, Layout, Row, from_text, kind_of

_FLAGS = {"--explain": "fault", "--details": "sha256", "--interval": "low"}
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "gb18030", "cp949", "cp950", "mac_roman")
_HEADER = ",".join(COLUMNS)
_ABOVE_HEADER = 20  # lines of titles and notes, at most


def saved_rows(path: Path, style: str, layout: Layout | None = None) -> Iterator[Row]:
    """The finished rows of an output. Columns that a user has added stay, after ours.

    Args:
        path: The file.
        style: "csv", "jsonl" or "parquet".
        layout: The columns that it must have. Without it, those that it has are taken.
    """
    names, filled = None, None
    for line, cells in {"csv": _csv, "jsonl": _jsonl, "parquet": _parquet}[style](path):
        if names != cells.keys():
            names, columns = cells.keys(), _columns(path, cells, layout)
        if not cells["path"] or cells["mos"] == "mos":  # an empty line, or the header again
            continue
        row = {name: _cell(path, line, name, cells[name]) for name in columns}
        numbers = sum(row[name] is not None for name in columns if kind_of(name) is float)
        if row["mos"] is not None:
            filled = filled or numbers  # a row that was cut short and then saved has fewer
        if row["error"] or (row["mos"] is not None and numbers >= (filled or 0)):
            yield row | {name: cell for name, cell in cells.items() if name not in row}


def spellings(path: str) -> Iterator[str]:
    """A path, and then what saving it in another encoding, or in Parquet, may have made of it."""
    yield path
    yield path.strip()
    if not path.isascii():
        yield from (unicodedata.normalize(form, path) for form in ("NFC", "NFD"))
        yield valid_text(path)
        for page in _CODE_PAGES:
            with contextlib.suppress(UnicodeError):
                yield path.encode(page).decode(errors="surrogateescape")


def valid_text(text: str) -> str:
    """With the bytes of a name that are not UTF-8 spelt out, as in `\\xe9`."""
    return text.encode(errors="surrogateescape").decode(errors="backslashreplace")


def _not_ours(path: Path, why: str) -> UsageError:
    return UsageError(f"{path} is not an output of `iqa-jax score`: {why}. It was left as it is.")


def _columns(path: Path, cells: Row, layout: Layout | None) -> tuple[str, ...]:
    if layout is None:
        optional = ("fault", *_faults(cells), *DETAILS, *BOUNDS)
        columns = (*COLUMNS, *(name for name in optional if name in cells))
    else:
        columns = layout.columns
    if lacking := [name for name in COLUMNS if name not in cells]:
        raise _not_ours(path, f"it lacks the column '{lacking[0]}'")
    for flag, column in _FLAGS.items():
        if (had := column in cells) != (column in columns):
            raise UsageError(
                f"{path} was made {'with' if had else 'without'} {flag}. "
                f"{'Add' if had else 'Leave out'} that flag, or pass another --output."
            )
    if lacking := [name for name in columns if name not in cells]:
        raise UsageError(f"{path} lacks the column '{lacking[0]}'. Pass another --output.")
    return columns


def _faults(cells: Row) -> tuple[str, ...]:
    if "fault" not in cells:
        return ()
    from iqa_jax.models.faults import FAULTS, GUARDED_FAULTS

    return FAULTS + GUARDED_FAULTS * any(name in cells for name in GUARDED_FAULTS)


def _cell(path: Path, line: int, column: str, cell: Any) -> Any:
    if cell is None or (column != "path" and str(cell).strip().lower() in _MISSING):
        return None
    if kind_of(column) is str:
        return str(cell)
    with contextlib.suppress(ValueError):
        text = unicodedata.normalize("NFKC", str(cell)).replace("\N{MINUS SIGN}", "-")
        text = text.strip().removeprefix("'")
        if kind_of(column) is int:  # a size has no fraction, so its marks group the digits
            return int(re.sub(r"[.,]0{1,2}$|[.,\s]", "", text))
        if math.isfinite(number := float(text.replace(",", "."))):
            return number
    raise UsageError(
        f"Line {line} of {path} has '{cell}' for {column}, which is not a number. Correct or "
        "delete that line; if a spreadsheet changed it, save the numbers unformatted."
    )


def _open(path: Path) -> TextIO:
    with path.open("rb") as file:
        start = file.read(64)
    if start.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return path.open(encoding="utf-16", errors="replace", newline="")
    return path.open(encoding="utf-8-sig", errors="surrogateescape", newline="")


def _csv(path: Path) -> Iterator[tuple[int, Row]]:
    with _open(path) as file:
        for above, line in enumerate(itertools.islice(file, _ABOVE_HEADER), 1):
            if above == 1 and line[-1] not in "\r\n" and _HEADER.startswith(line[: len(_HEADER)]):
                return  # the header was cut short
            if found := _header(line):
                break
        else:
            if not path.stat().st_size:
                return
            raise _not_ours(path, "it has no line of CSV with the columns path and mos")
        delimiter, names = found
        as_written = line.startswith(_HEADER) and not line.endswith(("\r\n", "\r", " \n"))
        yield above, dict.fromkeys(filter(None, names))  # so that they are checked, rows or none
        # We end every row, so there a last line without an end was cut short.
        lines = (line for line in file if not as_written or line.endswith(("\n", "\r")))
        reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=f"{delimiter} " in line)
        try:
            for cells in reader:
                cells = [from_text(re.sub(r'^="(.*)"$', r"\1", cell)) for cell in cells]
                pairs = itertools.zip_longest(names, cells)
                yield above + reader.line_num, {name: cell for name, cell in pairs if name}
        except csv.Error as error:
            raise _not_ours(path, f"line {above + reader.line_num} is not CSV ({error})") from error


def _header(line: str) -> tuple[str, list[str]] | None:
    """The delimiter and the names, if this line is the header."""
    for delimiter in ",;\t|":
        with contextlib.suppress(csv.Error):
            cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
            names = [cell.replace("\ufeff", "").strip() for cell in cells]
            names = [name.lower() if name.lower() in COLUMNS else name for name in names]
            if {"path", "mos"} <= set(names):
                return delimiter, names
    return None


def _jsonl(path: Path) -> Iterator[tuple[int, Row]]:
    with _open(path) as file:
        for number, line in enumerate(file, 1):
            try:
                cells = json.loads(line) if line.strip() else None
            except (ValueError, RecursionError) as error:
                if line[-1] not in "\r\n" and '{"path": "'.startswith(line[:10]):
                    return  # our own last line, cut short
                raise _not_ours(path, f"line {number} is not a whole JSON object") from error
            if isinstance(cells, dict):
                yield number, cells
            elif line.strip():
                raise _not_ours(path, f"line {number} is not a JSON object")


def _parquet(path: Path) -> Iterator[tuple[int, Row]]:
    from iqa_jax.scoring import tables

    with path.open("rb") as file:
        try:
            yield from enumerate(tables.read(file), 1)
        except ValueError as error:
            raise _not_ours(path, "it is not a whole Parquet file") from error
