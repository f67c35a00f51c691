"""Settle by their cells the columns whose headers alone would mislead."""

import re

from iqa_jax.databases.tables import sheets
from iqa_jax.databases.tables.columns import Table, mean_column, plain
from iqa_jax.errors import UserError
from iqa_jax.runtime import log

# As `iqa-jax ratings` writes it in every row, so that nothing need be guessed.
STATED_SCALE = re.compile(r"(-?[\d.]+\.\.-?[\d.]+), higher is (better|worse)")
_PART = re.compile(r"(train(ing)?|val(id(ation)?)?|dev|test(ing)?)([\W_]?set)?", re.IGNORECASE)


def settled(table: Table) -> Table:
    for step in (_counts, _split, _scale):
        table = table._replace(roles=step(table))
    return table


def _filled(table: Table, column: int) -> list[str]:
    cells = (row.cells[column] for row in table.sheet.rows if column < len(row.cells))
    return [cell for cell in cells if cell.casefold() not in sheets.NO_VALUE]


def _unused(table: Table) -> dict[int, list[str]]:
    used = {column for found in table.roles.values() for column in found}
    columns = {i: _filled(table, i) for i in range(len(table.header)) if i not in used}
    return {column: cells for column, cells in columns.items() if cells}


def _counts(table: Table) -> dict[str, list[int]]:
    """One whole number for each image under `votes` or `ratings` may say how many there were."""
    roles = dict(table.roles)
    images = [table.cell(row, "image") for row in table.sheet.rows]
    for role in ("vote", "histogram"):
        if (
            role in table.named
            or len(roles.get(role, [])) != 1
            or table.title(role) not in ("votes", "ratings", "scores", "counts")
            or not all(re.fullmatch(r"\d+([.,]0+)?", c) for c in _filled(table, roles[role][0]))
            or len(set(images)) <= len(images) / 2
        ):
            continue
        if "score" not in roles and (mean := mean_column(table.header)):
            roles["score"] = mean
        if roles.keys() & {"score", "histogram"} - {role}:
            roles.setdefault("count", roles.pop(role))
            continue
        fractions = [
            table.header[column]
            for column, cells in _unused(table).items()
            if all(map(sheets.is_number, cells)) and any(sheets.number(c) % 1 for c in cells)
        ]
        if fractions or "sos" in roles or role == "histogram":
            header, rival = table.header[roles[role][0]], [*fractions, "HEADER"][0]
            raise UserError(
                f"The column '{header}' has one whole number for each image, which may be its "
                "score or its number of votes. Say which column is the score: "
                f'--config.data.columns="score={rival}" or --config.data.columns="score={header}".'
            )
    return roles


def _names_parts(cells: list[str]) -> bool:
    """Most of them will do: the others are slips, which the reader then lists."""
    parts = [cell[:2].casefold() for cell in cells if _PART.fullmatch(cell)]
    return len(parts) > 0.8 * len(cells) and len(set(parts)) > 1


def _split(table: Table) -> dict[str, list[int]]:
    """A column that says train, validation and test is the split, whatever its name."""
    if "split" in table.roles or "split" in table.named:
        return table.roles
    unused = _unused(table)
    found = [column for column, cells in unused.items() if _names_parts(cells)]
    official = [column for column in found if "official" in plain(table.header[column])]
    if len(official or found) == 1:
        return table.roles | {"split": official or found}
    if likely := found or [
        i for i in unused if re.search("split|^is(train|test)", plain(table.header[i]))
    ]:
        log.warning(
            "Not using %s as the split, which must be one column that says train, validation or "
            'test. To choose it, set --config.data.columns="split=HEADER".',
            " or ".join(repr(table.header[column]) for column in likely[:5]),
        )
    return table.roles


def _scale(table: Table) -> dict[str, list[int]]:
    stated = [i for i, cells in _unused(table).items() if all(map(STATED_SCALE.fullmatch, cells))]
    return table.roles | {"scale": stated[:1]} if stated else table.roles
