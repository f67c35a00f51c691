"""What several builders need."""

import dataclasses
import io
from collections.abc import Callable, Sequence
from typing import Any

import scipy.io

from iqa_jax.databases.entries import Entry
from iqa_jax.databases.files import Files
from iqa_jax.databases.tables import sheets
from iqa_jax.databases.tables.columns import readings, squeezed
from iqa_jax.errors import UserError, listed
from iqa_jax.images.archives import File


def matlab(file: File, variable: str) -> list[Any]:
    """A MATLAB variable's numbers or strings, column after column."""
    try:
        array = scipy.io.loadmat(io.BytesIO(file.read()), squeeze_me=True)[variable]
    except Exception as error:  # a damaged file raises nearly anything
        raise UserError(
            f"{file.path} is not a MATLAB file with '{variable}'. Use the authors' file."
        ) from error
    return array.ravel(order="F").tolist()


class Record(dict[str, str]):
    """A row's cells, by header in any case and spacing."""

    def __missing__(self, header: str) -> str:
        if squeezed(header) not in self:
            raise KeyError(header)
        return self[squeezed(header)]


def records(file: File, *headers: str) -> list[Record]:
    """For a database's own label file: the rows under the first header with these names."""
    for sheet in sheets.sheets(file):
        for index, (_, cells) in enumerate(sheet.rows[:20]):
            header = [squeezed(cell) for cell in cells]
            if set(map(squeezed, headers)) <= set(header):
                padded = (row.cells + [""] * len(header) for row in sheet.rows[index + 1 :])
                return [Record(zip(header, row, strict=False)) for row in padded]
    raise UserError(f"{file.path} lacks the columns {', '.join(headers)}. Use the authors' file.")


@dataclasses.dataclass
class Rated:
    name: str
    score: float
    sos: float


def rated_names(file: File, columns: str = "") -> list[Rated]:
    """For a table whose layout we could not check: its columns are found by their headers.

    Without a header, it is a name and a score; or a name, five shares, the score and the SOS.
    """
    widths = {len(sheet.rows[0].cells) for sheet in sheets.sheets(file) if sheet.rows}
    attempts = [columns, "image=1,score=7,sos=8"] if 8 in widths and not columns else [columns]
    for attempt in attempts:
        try:
            table = readings(file, attempt)[0]
            break
        except UserError:
            if attempt == attempts[-1]:
                raise
    rated, problems = [], []
    for row in table.sheet.rows:
        try:
            sos = sheets.number(table.cell(row, "sos")) if table.cell(row, "sos") else float("nan")
            rated.append(
                Rated(table.cell(row, "image"), sheets.number(table.cell(row, "score")), sos)
            )
        except ValueError as error:
            problems.append(f"row {row.number}: a score {error}")
    if problems:
        raise UserError(f"Correct or remove these rows of {file.path}:\n{listed(problems)}")
    return rated


def entries_by_name(
    rated: list[Rated], files: Files, describe: Callable[[str], dict[str, Any]]
) -> list[Entry]:
    """`describe` gives the fields that a name implies."""
    return [Entry(r.name, files.image(r.name), r.score, r.sos, **describe(r.name)) for r in rated]


def numbered_entry(
    name: str, score: float, files: Files, types: Sequence[str], sos: float = float("nan")
) -> Entry:
    """For a name of the form REFERENCE_TYPE_LEVEL, with types counted from one."""
    reference, distortion, level = name.lower().split(".")[0].split("_")
    return Entry(
        name,
        files.image(name),
        score,
        sos,
        reference=reference,
        reference_image=files.find(reference),
        distortion=types[int(distortion) - 1],
        level=int(level),
    )
