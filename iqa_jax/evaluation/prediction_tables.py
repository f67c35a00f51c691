"""Read another tool's table of scores, in any form that a table of labels may have."""

import contextlib
import itertools
import re
from collections.abc import Callable
from pathlib import Path

import numpy as np

from iqa_jax.databases.database import Database
from iqa_jax.databases.files import name_finder
from iqa_jax.databases.tables import sheets
from iqa_jax.databases.tables.columns import HEADERS, Table, plain, readings
from iqa_jax.errors import UserError, listed
from iqa_jax.images.archives import File, on_disk
from iqa_jax.runtime import log

_FLAG = "--prediction-columns"
_NO_SCORE = r"|na|n/a|#n/a|nan|null|none|-|[-+]?inf(inity)?"  # what tools write where they failed
_PREDICTED = re.compile(r"(?<![a-z])pred|^estimat|^output", re.IGNORECASE)


def open_table(path: Path, columns: str = "") -> list[Table]:
    """The ways to read it: several, if its code page has to be guessed."""
    if not path.is_file():
        raise UserError(f"There is no file {path}. Give --predictions a table of scores.")
    file = on_disk(path)
    numeric = [] if re.search(r"(score|mos)\s*=", columns) else _numeric_headers(file)
    # A column of predictions goes before one called "mos", which beside it holds the labels.
    likely = list(filter(_PREDICTED.search, numeric)) or numeric
    named = [columns, f"score={likely[0]}" if len(likely) == 1 else ""]
    usual = HEADERS["score"].split()
    if len(likely) > 1 and (likely != numeric or not any(plain(h) in usual for h in likely)):
        raise UserError(
            f"{path} has several columns that could be the scores: {', '.join(map(repr, likely))}. "
            f'Name one, as in {_FLAG} "score={likely[0]}".'
        )
    try:
        tables = readings(file, ",".join(filter(None, named)))
    except UserError as error:
        raise type(error)(re.sub(r"(--config\.)?data\.columns", _FLAG, str(error))) from error
    if len(names := [table.sheet.name for table in tables if table.sheet.name]) > 1:
        raise UserError(f"{path} has scores in the sheets {', '.join(names)}. Keep one.")
    if "score" not in tables[0].roles:
        raise UserError(f'{path} has no column of scores. Name it, as in {_FLAG} "score=HEADER".')
    return tables


def _numeric_headers(file: File) -> list[str]:
    """A tool names its column as it likes, so it is known by its numbers."""
    images = HEADERS["image"].split()
    for sheet in sheets.sheets(file):
        for at, (_, header) in enumerate(sheet.rows[:50]):
            if any(plain(cell) in images for cell in header):
                columns = itertools.zip_longest(
                    header, *(r.cells for r in sheet.rows[at + 1 :][:50]), fillvalue=""
                )
                numeric = [
                    name
                    for name, *cells in columns
                    if plain(name) not in ("", "index", "unnamed0", *images)
                    and 2 * sum(map(sheets.is_number, cells)) > len(list(filter(None, cells)))
                ]
                if numeric:
                    return numeric
    return []


def read_scores(path: Path, tables: list[Table], database: Database) -> np.ndarray:
    """A score for each of the database's images; NaN where the table has none."""
    rows = {str(name): row for row, name in enumerate(database.names[: len(database)])}
    find = name_finder(rows)
    table = max(tables, key=lambda table: _known_names(table, find))
    roles = {role: table.roles[role] for role in ("image", "score")}
    log.info("%s: %s.", path, table._replace(roles=roles))
    scores, problems, strangers = np.full(len(database), np.nan), [], []
    for row in table.sheet.rows:
        name, cell = table.cell(row, "image"), table.cell(row, "score")
        try:
            if any(row.cells[len(table.header) :]):
                raise ValueError("has more cells than the header; quote what holds the delimiter")
            if re.fullmatch(_NO_SCORE, cell, re.IGNORECASE):
                continue
            if (found := find(name)) is None:
                strangers.append(name)
                continue
            score, known = sheets.number(cell), scores[rows[found]]
            if known != score and not np.isnan(known):
                raise ValueError(f"'{name}' is in an earlier row too, with another score")
            scores[rows[found]] = score
        except ValueError as error:
            problems.append(f"row {row.number}: {error}")
    if problems:
        raise UserError(f"Correct or remove these rows of {path}:\n{listed(problems, 20)}")
    if np.isnan(scores).all():
        example = (
            f" It names '{strangers[0]}', where the database has '{min(rows)}'."
            if strangers
            else ""
        )
        raise UserError(f"{path} scores no image of {database.name}.{example} Check --dataset.")
    if strangers:
        log.warning(
            "%s: %d rows name no rated image of %s, and are passed over:\n%s",
            *(path, len(strangers), database.name, listed(strangers, 5)),
        )
    return scores


def _known_names(table: Table, find: Callable[[str], str | None]) -> int:
    """Of those that a code page could change."""
    count = 0
    for name in (table.cell(row, "image") for row in table.sheet.rows):
        with contextlib.suppress(UserError):  # told later, with its row
            count += not name.isascii() and find(name) is not None
    return count
