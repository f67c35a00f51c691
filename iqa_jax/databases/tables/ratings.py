"""Turn a user's table into entries, or list everything that is wrong with it."""

import collections
import dataclasses
import math
import re

import numpy as np

from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.tables import sheets
from iqa_jax.databases.tables.columns import Table, readings
from iqa_jax.databases.tables.scales import bin_votes, choose_scale, level_scores
from iqa_jax.errors import UserError, listed
from iqa_jax.images.archives import File
from iqa_jax.labels import Scale
from iqa_jax.runtime import log

_PARTS = {"train": "train", "val": "validation", "dev": "validation", "test": "test"}
_NO_VALUE = ("", "na", "n/a", "nan", "null", "none", "-")


@dataclasses.dataclass
class _Rating:
    row: int
    entry: Entry
    votes: list[float]


def read_ratings(
    file: File, files: Files, *, columns: str = "", scale: str = "", better: str = ""
) -> Listing:
    """`scale` is "LOW,HIGH" and `better` is "higher" or "lower"; what is assumed is printed."""
    table = _choose(file, readings(file, columns), files)
    reader = _Reader(table, files)
    ratings = reader.merge([rating for row in table.sheet.rows if (rating := reader.read(row))])
    log.warning("%s: %s.", file.path, table)
    chosen = reader.check_scale(ratings, scale, better) if ratings else None
    if reader.problems:
        lines = [f"row {row}: {problem}" for row, problem in sorted(reader.problems)]
        heading = f"Correct or remove these rows of {file.path}:"
        raise files.error(f"{heading}\n{listed(lines, limit=1000)}")
    if chosen is None:
        raise UserError(f"{file.path} has a header but no rows. Add a row for each image.")
    entries = [_complete(rating, chosen) for rating in ratings]
    return Listing(sorted(entries, key=lambda entry: entry.name), chosen)


def _choose(file: File, candidates: list[Table], files: Files) -> Table:
    """Of several code pages, the one under which the table names the most existing files."""
    names = [table.sheet.name for table in candidates if table.sheet.name]
    if len(names) > 1:
        raise UserError(f"{file.path} has ratings in the sheets {', '.join(names)}. Keep one.")
    if not candidates[0].sheet.encoding:
        return candidates[0]

    def found(table: Table) -> int:
        reader = _Reader(table, files)
        names = [table.cell(row, "image") for row in table.sheet.rows]
        return sum(reader.locate(0, name) is not None for name in names if not name.isascii())

    table = max(candidates, key=found)
    log.warning("%s is not UTF-8: reading it as %s.", file.path, table.sheet.encoding)
    return table


class _Reader:
    def __init__(self, table: Table, files: Files):
        self.table, self.files = table, files
        self.problems: list[tuple[int, str]] = []
        cells = [cell for row in table.sheet.rows for cell in table.cells(row, "score")]
        self.decimal_commas = any(re.fullmatch(r"-?(\d+,(?!\d{3}$)|0,)\d+", c) for c in cells)
        self.decimal_commas |= all("," in cell for cell in cells) and bool(cells)
        names = collections.Counter(table.cell(row, "image") for row in table.sheet.rows)
        repeated = sum(count > 1 for count in names.values()) > len(names) / 2
        # A column of means does not become votes by being repeated.
        means = re.search("mos|mean|av", table.title("score")) or "sos" in table.roles
        self.scores_are_votes = not means and repeated
        self.scores_are_votes |= "rater" in table.roles and max(names.values(), default=0) > 1
        if self.scores_are_votes and "score" in table.roles:
            log.warning("Images repeat, so each row is taken as one vote.")

    def read(self, row: sheets.Row) -> _Rating | None:
        table, before = self.table, len(self.problems)
        name = table.cell(row, "image")
        if row.cells[0].startswith("#") and not any(row.cells[1:]):
            return None
        if any(row.cells[len(table.header) :]):
            hint = "quote names and numbers that hold the delimiter, such as decimal commas"
            self.problems.append((row.number, f"has more cells than the header; {hint}"))
            return None
        image = self.locate(row.number, name)
        score = self.numbers(row, "score")
        sos = self.numbers(row, "sos", optional=True)
        histogram = self.numbers(row, "histogram")
        votes = self.numbers(row, "vote", optional=True) if "score" not in table.roles else []
        if self.scores_are_votes and score:
            score, votes = [], score
        split = table.cell(row, "split").casefold()
        part = next((part for start, part in _PARTS.items() if split.startswith(start)), "")
        checks = {
            "the SOS is negative": sos and sos[0] < 0,
            "the histogram is negative or all zero": histogram
            and (min(histogram) < 0 or not any(histogram)),
            "there is no vote": not (score or histogram or votes) and len(self.problems) == before,
            f"the split '{split}' is not train, validation or test (to ignore the column, set "
            '--config.data.columns="split=")': "split" in table.roles and not part,
        }
        self.problems += [(row.number, problem) for problem, found in checks.items() if found]
        if not (score or histogram or votes):
            return None
        reference, level = table.cell(row, "reference"), table.cell(row, "level")
        reference = "" if reference.casefold() in _NO_VALUE else reference
        reference_image = self.locate(row.number, reference, optional=True)
        entry = Entry(
            name=image.path if image else name,
            image=image or File(name, 0, "", bytes),
            score=score[0] if score else math.nan,
            sos=sos[0] if sos else math.nan,
            histogram=tuple(histogram),
            reference=reference_image.path if reference_image else reference.casefold(),
            reference_image=reference_image,
            distortion=table.cell(row, "type").casefold(),
            level=int(level) if level.isdecimal() else 0,
            split=part,
        )
        return _Rating(row.number, entry, votes)

    def locate(self, row: int, name: str, optional: bool = False) -> File | None:
        try:
            file = self.files.find(name) if name else None
            problem = f"there is no file '{name}'" if name else "names no image"
        except UserError as error:
            file, problem = None, str(error)
        if file is None and not optional:
            self.problems.append((row, problem))
        return file

    def numbers(self, row: sheets.Row, role: str, optional: bool = False) -> list[float]:
        cells = self.table.cells(row, role)
        if len(cells) == 1 and role in ("histogram", "vote") and re.search(r"[\[ ;|]", cells[0]):
            cells = re.findall(r"[^\s,;|\[\]]+", cells[0])
        if optional:
            cells = [cell for cell in cells if cell.casefold() not in _NO_VALUE]
        try:
            for cell in cells:
                if re.fullmatch(r"[1-9]\d{0,2},\d{3}", cell) and not self.decimal_commas:
                    raise ValueError(f"'{cell}' may have a decimal or a thousands comma; drop it")
            return [sheets.number(cell or "0" * (role == "histogram")) for cell in cells]
        except ValueError as error:
            self.problems.append((row.number, f"the {role} {error}"))
            return []

    def merge(self, ratings: list[_Rating]) -> list[_Rating]:
        """One rating for each image. Votes are checked by row first, so they stay in `self.all`."""
        self.all = ratings
        first: dict[str, _Rating] = {}
        for rating in ratings:
            kept = first.setdefault(rating.entry.name, dataclasses.replace(rating, votes=[]))
            kept.votes += rating.votes
            if repr(kept.entry) != repr(rating.entry):
                hint = 'if rows are single votes, set --config.data.columns="vote=HEADER,score="'
                problem = f"'{rating.entry.name}' is also in row {kept.row}, with other values"
                self.problems.append((rating.row, f"{problem} ({hint})"))
            elif kept.row != rating.row and not rating.votes:
                log.warning("Row %d repeats row %d, and counts once.", rating.row, kept.row)
        return list(first.values())

    def check_scale(self, ratings: list[_Rating], given: str, better: str) -> Scale:
        scores = [
            (rating.row, value)
            for rating in self.all
            for value in rating.votes or [rating.entry.score]
            if not math.isnan(value)
        ]
        bins = len(ratings[0].entry.histogram)
        for rating in ratings:
            if len(rating.entry.histogram) not in (0, bins):
                self.problems.append((rating.row, f"the histogram does not have {bins} bins"))
        first_bin = 0 if re.fullmatch(r"\D*0", self.table.title("histogram")) else 1
        scale = choose_scale(
            np.array([value for _, value in scores]),
            given,
            better,
            header=self.table.title("score"),
            grades=(first_bin, first_bin + bins - 1) if bins else None,
            votes=bool(ratings[0].votes),
        )
        outside = (
            f"is outside {scale.low:g}..{scale.high:g}; if it is right, set data.scale=LOW,HIGH"
        )
        for row, value in scores:
            if not scale.low <= value <= scale.high:
                self.problems.append((row, f"the score {value:g} {outside}"))
        for rating in ratings:
            if rating.entry.sos > scale.span:
                self.problems.append((rating.row, "the SOS is wider than the whole scale"))
        return scale


def _complete(rating: _Rating, scale: Scale) -> Entry:
    """Works out from the votes whatever the table does not state."""
    entry = rating.entry
    if rating.votes:
        values, weights = np.sort(rating.votes), None
        entry = dataclasses.replace(entry, histogram=bin_votes(values, scale), votes=len(values))
    elif entry.histogram:
        values, weights = level_scores(len(entry.histogram), scale), entry.histogram
    else:
        return entry
    mean = float(np.average(values, weights=weights))
    spread = math.sqrt(np.average((values - mean) ** 2, weights=weights))
    return dataclasses.replace(
        entry,
        score=mean if math.isnan(entry.score) else entry.score,
        sos=spread if math.isnan(entry.sos) else entry.sos,
    )
