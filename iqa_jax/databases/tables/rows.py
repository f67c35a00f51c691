"""Read the rows of a user's table, and note all that is wrong with them."""

import collections
import dataclasses
import math
import re

from iqa_jax.databases.entries import Entry
from iqa_jax.databases.files import Files
from iqa_jax.databases.tables import sheets
from iqa_jax.databases.tables.columns import Table
from iqa_jax.databases.tables.votes import Vote, grade, without_repeats
from iqa_jax.errors import UserError
from iqa_jax.images.archives import File
from iqa_jax.runtime import log

_PARTS = {"train": "train", "val": "validation", "dev": "validation", "test": "test"}


@dataclasses.dataclass
class Rating:
    """What a row says of an image; or after `Reader.merge`, what all its rows say."""

    row: int
    entry: Entry
    votes: list[Vote]


class Reader:
    """Without `files`, the images' names are taken as they stand."""

    def __init__(self, table: Table, files: Files | None):
        self.table, self.files = table, files
        self.problems: list[tuple[int, str]] = []
        self.unrated: list[int] = []  # the rows that hold no vote, or only codes for none
        rows = table.sheet.rows
        cells = [cell for row in rows for cell in table.cells(row, "score")]
        self.decimal_commas = any(re.fullmatch(r"-?(\d+,(?!\d{3}$)|0,)\d+", c) for c in cells)
        self.decimal_commas |= all("," in cell for cell in cells) and bool(cells)
        names = collections.Counter(table.cell(row, "image") for row in rows)
        repeated = sum(count > 1 for count in names.values()) > len(names) / 2
        # A column of means does not become votes by being repeated.
        means = re.search("mos|mean|av", table.title("score")) or "sos" in table.roles
        self.scores_are_votes = not means and repeated
        self.scores_are_votes |= "rater" in table.roles and max(names.values(), default=0) > 1
        self._codes = {_value(code) for code in table.missing_codes}
        role = "score" if "score" in table.roles else "vote"
        given = [c for row in rows for c in self._cells(row, role) if not self._is_code(c)]
        # Among numbers, a word is more likely a remark than a vote.
        self.in_words = sum(map(bool, map(grade, given))) > sum(map(sheets.is_number, given))

    def read(self, row: sheets.Row) -> Rating | None:
        table, before = self.table, len(self.problems)
        name = table.cell(row, "image")
        if row.cells[0].startswith("#") and not any(row.cells[1:]):
            return None
        if any(row.cells[len(table.header) :]):
            hint = "quote names and numbers that hold the delimiter, such as decimal commas"
            self.problems.append((row.number, f"has more cells than the header; {hint}"))
            return None
        role = "score" if "score" in table.roles else "vote"
        cells = self._cells(row, role)
        single = role == "vote" or self.scores_are_votes
        skipped = (self._is_code(c) or (single and c.casefold() in sheets.NO_VALUE) for c in cells)
        if all(skipped) and "histogram" not in table.roles:
            self.unrated.append(row.number)
            return None
        image = self.locate(row.number, name)
        values = self._numbers(row, role, optional=role == "vote")
        votes = [Vote(row.number, self._rater(row, i), v) for i, v in values.items() if single]
        score = math.nan if single else values.get(0, math.nan)
        sos = self._numbers(row, "sos", optional=True).get(0, math.nan)
        histogram = tuple(self._numbers(row, "histogram").values())
        split = table.cell(row, "split").casefold()
        part = next((part for start, part in _PARTS.items() if split.startswith(start)), "")
        checks = {
            "the SOS is negative": sos < 0,
            "the histogram is negative or all zero": histogram
            and (min(histogram) < 0 or not any(histogram)),
            "there is no vote": not (values or histogram) and len(self.problems) == before,
            f"the split '{split}' is not train, validation or test (to ignore the column, set "
            '--config.data.columns="split=")': "split" in table.roles and not part,
        }
        self.problems += [(row.number, problem) for problem, found in checks.items() if found]
        if not (values or histogram):
            return None
        reference, level = table.cell(row, "reference"), table.cell(row, "level")
        reference = "" if reference.casefold() in sheets.NO_VALUE else reference
        reference_image = self.locate(row.number, reference, optional=True)
        entry = Entry(
            name=image.path if image else name,
            image=image or File(name, 0, "", bytes),
            score=score,
            sos=sos,
            histogram=histogram,
            reference=reference_image.path if reference_image else reference.casefold(),
            reference_image=reference_image,
            distortion=table.cell(row, "type").casefold(),
            level=int(level) if level.isdecimal() else 0,
            split=part,
            votes=self._count(row),
        )
        return Rating(row.number, entry, votes)

    def locate(self, row: int, name: str, optional: bool = False) -> File | None:
        if name and not self.files:
            return None
        try:
            file = self.files.find(name) if name and self.files else None
            problem = f"there is no file '{name}'" if name else "names no image"
        except UserError as error:
            file, problem = None, str(error)
        if file is None and not optional:
            self.problems.append((row, problem))
        return file

    def merge(self, ratings: list[Rating]) -> list[Rating]:
        """One rating for each image."""
        first: dict[str, Rating] = {}
        seen: dict[tuple[str, tuple[float, ...]], int] = {}
        for rating in ratings:
            kept = first.setdefault(rating.entry.name, dataclasses.replace(rating, votes=[]))
            values = tuple(vote.value for vote in rating.votes)
            earlier = seen.setdefault((rating.entry.name, values), rating.row)
            if repr(kept.entry) != repr(rating.entry):
                hint = 'if rows are single votes, set --config.data.columns="vote=HEADER,score="'
                problem = f"'{rating.entry.name}' is also in row {kept.row}, with other values"
                self.problems.append((rating.row, f"{problem} ({hint})"))
            # Unnamed people may well agree on a vote or two. Named ones are seen to below.
            elif earlier != rating.row and (
                not values or (len(values) > 2 and not rating.votes[0].rater)
            ):
                log.warning("Row %d repeats row %d, and counts once.", rating.row, earlier)
            else:
                kept.votes += rating.votes
        cast = without_repeats([rating.votes for rating in first.values()])
        return [Rating(r.row, r.entry, v) for r, v in zip(first.values(), cast, strict=True)]

    def _cells(self, row: sheets.Row, role: str) -> list[str]:
        """A single cell may hold a list."""
        cells = self.table.cells(row, role)
        if len(cells) != 1 or role not in ("histogram", "vote") or grade(cells[0]):
            return cells
        if re.search(r"[\[ ;|]|[^\W\d],", cells[0]):
            return re.findall(r"""[^\s,;|\[\]'"]+""", cells[0])
        return cells

    def _is_code(self, cell: str) -> bool:
        """Whether it stands for a missing value, by the user's word."""
        return bool(self._codes) and (
            cell.casefold() in sheets.NO_VALUE or _value(cell) in self._codes
        )

    def _numbers(self, row: sheets.Row, role: str, optional: bool = False) -> dict[int, float]:
        """By their place among the role's cells."""
        cells = dict(enumerate(self._cells(row, role)))
        if optional:
            cells = {i: cell for i, cell in cells.items() if cell.casefold() not in sheets.NO_VALUE}
        if role in ("score", "vote") or (role == "sos" and 0 not in self._codes):
            cells = {i: cell for i, cell in cells.items() if not self._is_code(cell)}
        try:
            return {place: self._number(cell, role) for place, cell in cells.items()}
        except ValueError as error:
            self.problems.append((row.number, f"the {role} {error}"))
            return {}

    def _number(self, cell: str, role: str) -> float:
        if role == "histogram" and not cell:
            return 0.0
        if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) and not self.decimal_commas:
            raise ValueError(f"'{cell}' may have a decimal or a thousands comma; drop it")
        if role == "score" and cell.casefold() in sheets.NO_VALUE:
            hint = 'to leave such rows out, set --config.data.columns="missing="'
            raise ValueError(f"'{cell}' is not a number ({hint})" if cell else f"is empty ({hint})")
        value = grade(cell) if self.in_words else None
        return sheets.number(cell) if value is None else value

    def _rater(self, row: sheets.Row, place: int) -> str:
        table = self.table
        if "rater" in table.roles:
            rater = table.cell(row, "rater")
            return "" if rater.casefold() in sheets.NO_VALUE else rater
        columns = [] if "score" in table.roles else table.roles["vote"]
        # `vote3` is whoever came third, unless the user has named the columns.
        slots = "vote" not in table.named and re.fullmatch(r"(vote|grade)\d+", table.title("vote"))
        return table.header[columns[place]] if len(columns) > 1 and not slots else ""

    def _count(self, row: sheets.Row) -> int:
        """The number of votes that the row gives beside a mean, or 0."""
        if whole := re.fullmatch(r"(\d{1,9})([.,]0{1,2})?", self.table.cell(row, "count")):
            return int(whole[1])
        cells = self._cells(row, "vote")
        return sum(map(sheets.is_number, cells)) if len(cells) > 1 else 0


def _value(cell: str) -> float | str:
    return sheets.number(cell) if sheets.is_number(cell) else cell.casefold()
