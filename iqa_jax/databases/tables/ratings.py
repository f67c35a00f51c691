"""Turn a user's table into entries, or list everything that is wrong with it."""

import collections
import dataclasses
import math
import re
from pathlib import PurePath

import numpy as np

from iqa_jax.databases.entries import Entry, Listing
from iqa_jax.databases.files import Files
from iqa_jax.databases.tables.columns import Table, readings
from iqa_jax.databases.tables.contents import STATED_SCALE, settled
from iqa_jax.databases.tables.rows import Rating, Reader
from iqa_jax.databases.tables.scales import bin_votes, choose_scale, level_scores
from iqa_jax.errors import UserError, listed
from iqa_jax.images.archives import File
from iqa_jax.labels import Scale
from iqa_jax.runtime import log

_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".json", ".jsonl")
_USUAL_NAMES = ("labels", "scores", "ratings", "mos", "dmos", "votes")


def find_table(files: Files) -> File:
    """The table that the user named, or else the only one among the images."""
    if files.given_labels:
        return files.given_labels
    tables = [file for file in files.all if file.path.lower().endswith(_TABLES)]
    tables = [file for file in tables if PurePath(file.path).stem.lower() in _USUAL_NAMES] or tables
    if len(tables) != 1:
        found = ", ".join(file.path for file in tables[:5]) or "none"
        raise files.error(
            f"Name the table of scores with --config.data.labels=FILE; {files.root} has {found}."
        )
    return tables[0]


def read_ratings(file: File, files: Files, **settings: str) -> Listing:
    """The settings are those of `read_table`."""
    ratings, scale = read_table(file, files, False, **settings)
    return Listing([_complete(rating, scale) for rating in ratings], scale)


def read_table(
    file: File,
    files: Files | None,
    votes_first: bool,
    *,
    columns: str = "",
    scale: str = "",
    better: str = "",
) -> tuple[list[Rating], Scale]:
    """Each image's rating, in the order of their names. What is assumed is printed.

    `scale` is "LOW,HIGH" and `better` is "higher" or "lower". With `votes_first`, a mean that
    stands beside the votes is not read.
    """
    table = settled(_choose(file, readings(file, columns), files))
    if votes_first and "vote" in table.roles and "score" not in table.named:
        table.roles.pop("score", None)
    reader = Reader(table, files)
    log.warning("%s: %s.", file.path, table)
    if reader.scores_are_votes and "score" in table.roles:
        log.warning("Images repeat, so each row is taken as one vote.")
    rows = [rating for row in table.sheet.rows if (rating := reader.read(row))]
    if reader.unrated:
        log.warning("Leaving out what has no vote: %s.", _rows(reader.unrated))
    ratings = sorted(reader.merge(rows), key=lambda rating: rating.entry.name)
    chosen = _choose_scale(reader, ratings, scale, better) if ratings else None
    advice = _check_range(reader, rows, chosen) if chosen else ""
    if reader.problems:
        lines = [f"row {row}: {problem}" for row, problem in sorted(reader.problems)]
        message = f"Correct or remove these rows of {file.path}:\n{listed(lines, 1000)}{advice}"
        raise files.error(message) if files else UserError(message)
    if chosen is None:
        raise UserError(
            f"{file.path} has a header but no rows with a score. Add a row for each image."
        )
    _count_histograms(ratings)
    return ratings, chosen


def _choose(file: File, candidates: list[Table], files: Files | None) -> Table:
    """Of several code pages, the one under which the table names the most existing files."""
    names = [table.sheet.name for table in candidates if table.sheet.name]
    if len(names) > 1:
        raise UserError(f"{file.path} has ratings in the sheets {', '.join(names)}. Keep one.")
    if not candidates[0].sheet.encoding:
        return candidates[0]

    def found(table: Table) -> int:
        reader = Reader(table, files)
        names = [table.cell(row, "image") for row in table.sheet.rows]
        return sum(reader.locate(0, name) is not None for name in names if not name.isascii())

    table = max(candidates, key=found)
    log.warning("%s is not UTF-8: reading it as %s.", file.path, table.sheet.encoding)
    return table


def _scores(rating: Rating) -> list[float]:
    values = [vote.value for vote in rating.votes] or [rating.entry.score]
    return [value for value in values if not math.isnan(value)]


def _choose_scale(reader: Reader, ratings: list[Rating], given: str, better: str) -> Scale:
    table, bins = reader.table, len(ratings[0].entry.histogram)
    for rating in ratings:
        if len(rating.entry.histogram) not in (0, bins):
            reader.problems.append((rating.row, f"the histogram does not have {bins} bins"))
    if stated := STATED_SCALE.fullmatch(table.cell(table.sheet.rows[0], "scale")):
        given, better = given or stated[1], better or {"better": "higher"}.get(stated[2], "lower")
    first_bin = 0 if re.fullmatch(r"\D*0", table.title("histogram")) else 1
    grades = (first_bin, first_bin + bins - 1) if bins else (1, 5) if reader.in_words else None
    return choose_scale(
        [np.array(_scores(rating)) for rating in ratings],
        given,
        better,
        header=table.title("score"),
        grades=grades,
        votes=bool(ratings[0].votes),
    )


def _check_range(reader: Reader, rows: list[Rating], scale: Scale) -> str:
    """Notes the scores that are outside the scale, and returns what to do about them."""
    # Taking a rater's bias away can carry a MOS a little past the end of its stated scale.
    room = scale.span * ("scale" in reader.table.roles)
    outside: dict[float, list[int]] = collections.defaultdict(list)
    for rating in rows:
        if rating.entry.sos > scale.span:
            reader.problems.append((rating.row, "the SOS is wider than the whole scale"))
        for value in set(_scores(rating)):
            if not scale.low - room <= value <= scale.high + room:
                outside[value].append(rating.row)
    for value, (first, *others) in outside.items():
        problem = f"the score {value:g} is outside {scale.low:g}..{scale.high:g}"
        reader.problems.append((first, problem + f", as in {_rows(others)}" * bool(others)))
    if not outside:
        return ""
    code = max(outside, key=lambda value: len(outside[value]))
    missing = f'If {code:g} stands for no vote, set --config.data.columns="missing={code:g}". '
    other = "If the scale is another, set --config.data.scale=LOW,HIGH."
    return f"\n{missing * code.is_integer()}{other}"


def _rows(numbers: list[int]) -> str:
    more = f" and {len(numbers) - 10} more" * (len(numbers) > 10)
    return f"row{'s' * (len(numbers) > 1)} {', '.join(map(str, numbers[:10]))}{more}"


def _count_histograms(ratings: list[Rating]) -> None:
    """Whole numbers are counts of votes, unless they all make up a hundred."""
    histograms = np.array([rating.entry.histogram for rating in ratings])
    totals = histograms.sum(1)
    if not (histograms % 1).any() and not (abs(totals - 100) <= 2).all():
        for rating, total in zip(ratings, totals, strict=True):
            rating.entry = dataclasses.replace(rating.entry, votes=rating.entry.votes or int(total))


def _complete(rating: Rating, scale: Scale) -> Entry:
    """Works out from the votes whatever the table does not state."""
    entry = rating.entry
    if rating.votes:
        values, weights = np.sort(_scores(rating)), None
        entry = dataclasses.replace(entry, histogram=bin_votes(values, scale), votes=len(values))
    elif entry.histogram:
        values, weights = level_scores(len(entry.histogram), scale), entry.histogram
    else:
        return dataclasses.replace(entry, score=float(np.clip(entry.score, scale.low, scale.high)))
    mean = float(np.average(values, weights=weights))
    spread = math.sqrt(np.average((values - mean) ** 2, weights=weights))
    return dataclasses.replace(
        entry,
        score=mean if math.isnan(entry.score) else entry.score,
        sos=spread if math.isnan(entry.sos) else entry.sos,
    )
